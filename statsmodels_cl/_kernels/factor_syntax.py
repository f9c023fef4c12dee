"""Read the part of lavaan's model syntax that a confirmatory factor model needs."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from keyword import iskeyword
from typing import Any

_OPERATOR = re.compile(r"=~|~~|~")
_QUOTED_OR_COMMENT = re.compile(r"`((?:[^`]|``)+)`|[#!][^\r\n]*")
# A quoted name is hidden between two characters that no text uses.
_HIDDEN = re.compile("\ue000([0-9a-f]+)\ue001")
_SPACE_IN_AN_OPERATOR = re.compile(r"(?<=[=~<:*])[ \t]+(?=[=~*])")
_FOREIGN_COMMENT = re.compile(r"//|--|[%'\"]+\s")
_BROKEN_SUM = re.compile(r"(?:(?<=\+)|(?<=~))\s*\n\s*|\s*\n\s*(?=\+)")
QUOTING = "Write a name with an operator, # or ! in backticks, as `Q1#2`."
_AS_CONSTRAINT = (
    "Give it as constraints= on the model, such as 'loading[A,a1] = loading[A,a2]'."
)
# What lavaan has besides, by a pattern in the statement. The first that is found counts.
_LACKING = {
    r"~\*~": "Scaling factors are not available; every latent variance is 1.",
    r"<~": "Formative factors are not available.",
    r":=": "Defined parameters are not available; use t_test for a linear one.",
    r"==": _AS_CONSTRAINT,
    r"[<>]": "Inequalities are not available.",
    r"\|": "Thresholds need no statement; constraints= on the model can fix or tie them.",
    r"\?(?=\s*($|[+~]))": QUOTING,
    r"[*?]": (
        "Labels, fixed values and starting values are not written here. Use constraints= on "
        "the model, such as 'loading[A,a1] = 0.5, rho[A,B] = 0'."
    ),
    r"^(group|level|block)\s*:": (
        "For groups, give by=, with equal= and partial=. Levels are not available."
    ),
    r"(?<![=~])~(?!~)(.*\+)?\s*[01]\s*($|\+)": (
        "Intercepts and means need no statement. In groups, equal= and partial= free them."
    ),
}


@dataclass(frozen=True)
class Statements:
    """Each entry has the statement that asks for it, for errors to quote."""

    loadings: dict[tuple[str, str], str] = field(default_factory=dict)  # factor, item
    residuals: dict[tuple[str, str], str] = field(default_factory=dict)  # two items
    # A factor or an item, and its covariate as a term of a formula.
    regressions: dict[tuple[str, str], str] = field(default_factory=dict)

    @property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(factor for factor, _ in self.loadings))

    @property
    def formulas(self) -> dict[str, str]:
        """The right side of each factor or item that has covariates."""
        return {
            outcome: " + ".join(
                term for own, term in self.regressions if own == outcome
            )
            for outcome, _ in self.regressions
        }


def refusal(statement: str, reason: str) -> ValueError:
    return ValueError(f"Factor cannot use the statement '{statement}'. {reason}")


def quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def read_statements(text: Any, responses: Sequence[str] = ()) -> Statements:
    """A name among `responses` may have a "!" without backticks."""
    if not isinstance(text, str):
        raise TypeError(
            f"Factor takes text such as 'A =~ a1 + a2 + a3', not {text!r:.60}."
        )
    found = Statements()
    covariances = []
    regressions = []
    for hidden in _split(text, responses):
        statement = _HIDDEN.sub(lambda name: quoted(_revealed(name)), hidden)
        left, operator, right = _sides(hidden, statement)
        for pair in product(left, right):
            if operator == "~~":
                covariances.append((pair, statement))
            elif operator == "~":
                regressions.append((pair, statement))
            elif pair in found.loadings:
                raise refusal(statement, f"{pair[1]!r} already loads on {pair[0]!r}.")
            else:
                found.loadings[pair] = statement
    factors = found.factors
    if not factors:
        raise ValueError(
            f"Factor needs a statement such as 'A =~ a1 + a2 + a3', and has none in {text!r}."
        )
    for (_, item), statement in found.loadings.items():
        if item in factors:
            raise refusal(
                statement,
                f"{item!r} is a factor, and factors of factors are not available.",
            )
    for pair, statement in covariances:
        _add_covariance(found, factors, pair, statement)
    for pair, statement in regressions:
        _add_regression(found, factors, pair, statement)
    return found


def _hidden(name: str) -> str:
    return f"\ue000{name.encode().hex()}\ue001"


def _revealed(hidden: re.Match[str]) -> str:
    return bytes.fromhex(hidden[1]).decode()


def _split(text: str, responses: Sequence[str]) -> Iterator[str]:
    """Yield the statements, without comments and with the quoted names hidden."""
    exclaimed = sorted((n for n in responses if "!" in n), key=len, reverse=True)
    bare = "".join(f"{re.escape(name)}|" for name in exclaimed)

    def replacement(match: re.Match[str]) -> str:
        if match[0] in exclaimed:
            return _hidden(match[0])
        return _hidden(match[1].replace("``", "`")) if match[1] else ""

    plain = re.sub(bare + _QUOTED_OR_COMMENT.pattern, replacement, text)
    # A tilde that is copied from a PDF file is often this one.
    plain = "\n".join(plain.replace("\N{SMALL TILDE}", "~").splitlines())
    joined = _BROKEN_SUM.sub(" ", plain)
    return filter(None, map(str.strip, re.split(r"[;\n]", joined)))


def _sides(hidden: str, statement: str) -> tuple[list[str], str, list[str]]:
    """Split a statement whose quoted names are `hidden`."""
    hidden = _SPACE_IN_AN_OPERATOR.sub("", hidden)
    if _FOREIGN_COMMENT.match(hidden):
        raise refusal(statement, "Start a comment with # or !.")
    if "`" in hidden:
        raise refusal(statement, "A backtick is not closed.")
    for pattern, reason in _LACKING.items():
        if re.search(pattern, hidden):
            raise refusal(statement, reason)
    operators = _OPERATOR.findall(hidden)
    if len(operators) != 1:
        raise refusal(
            statement,
            "It needs one '=~' for loadings, '~~' for a covariance or '~' for covariates. "
            f"Statements end at a semicolon or a new line. {QUOTING}",
        )
    left, right = (
        [name.strip() for name in side.split("+")] for side in _OPERATOR.split(hidden)
    )
    if not all([*left, *right]):
        raise refusal(statement, "A name is missing.")
    left, right = (
        [_HIDDEN.sub(_revealed, name) for name in side] for side in (left, right)
    )
    return left, operators[0], right


def _add_regression(
    found: Statements, factors: list[str], pair: tuple[str, str], statement: str
) -> None:
    outcome, covariate = pair
    if covariate in factors or covariate in {item for _, item in found.loadings}:
        raise refusal(
            statement,
            f"{covariate!r} is a factor or an item, and only other columns can be covariates.",
        )
    # As in lavaan, a:b is an interaction.
    is_term = all(
        own.isidentifier() and not iskeyword(own) for own in covariate.split(":")
    )
    term = covariate if is_term else f"Q({covariate!r})"
    if (outcome, term) in found.regressions:
        raise refusal(
            statement, f"{covariate!r} is already a covariate of {outcome!r}."
        )
    found.regressions[outcome, term] = statement


def _add_covariance(
    found: Statements, factors: list[str], pair: tuple[str, str], statement: str
) -> None:
    a, b = pair
    if a == b:
        raise refusal(
            statement,
            "A variance needs no statement: a factor's is 1, and an item's residual "
            "variance is what its loadings leave.",
        )
    if a in factors and b in factors:
        return  # factors are correlated without being asked
    if a in factors or b in factors:
        raise refusal(statement, "A factor cannot covary with an item; use a loading.")
    if pair in found.residuals or (b, a) in found.residuals:
        raise refusal(statement, f"{a!r} and {b!r} already have a residual covariance.")
    found.residuals[pair] = statement
