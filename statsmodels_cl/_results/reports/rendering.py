"""Tables of strings as text, LaTeX, HTML and CSV.

statsmodels escapes little in LaTeX and nothing in HTML or CSV, and lets long
names widen a table, so the rendering is done here.
"""

import csv
import html
import io
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from itertools import zip_longest

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from ..._typing import Array

WIDTH = 78
_HALF = (WIDTH - 4) // 2
_LATEX_SYMBOLS = {
    **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
    **{symbol: "{" + symbol + "}" for symbol in "[]*"},
    "\\": r"\textbackslash{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
}
_LATEX_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
    )
)
_KNOWN_TO_PDFLATEX = "ßæÆœŒøØłŁ°µ±£€§"
_NUMBER = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?%?")


def latex_text(text: str) -> str:
    return "".join(map(_latex_character, unicodedata.normalize("NFC", text))).replace(
        "--", "-{}-"
    )


def _latex_character(character: str) -> str:
    if character.isascii() or character in _KNOWN_TO_PDFLATEX:
        return _LATEX_SYMBOLS.get(
            character, character if character.isprintable() else " "
        )
    base, *marks = list(unicodedata.normalize("NFD", character))
    if base.isascii() and len(marks) == 1 and marks[0] in _LATEX_ACCENTS:
        return f"\\{_LATEX_ACCENTS[marks[0]]}{{{base}}}"
    greek = re.fullmatch(r"GREEK SMALL LETTER (\w+)", unicodedata.name(character, ""))
    if greek and greek[1] != "OMICRON":
        return f"$\\{greek[1].lower().replace('lamda', 'lambda')}$"
    return f"(U+{ord(character):04X})"


def _csv_text(rows: Sequence[Sequence[str]]) -> str:
    def inert(cell: str) -> str:
        # A spreadsheet would run these as formulas.
        runs = cell.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(
            cell
        )
        return "'" + cell if runs else cell

    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows(map(inert, row) for row in rows)
    return stream.getvalue()


def _pair_lines(label: str, value: str) -> list[str]:
    """A value that does not fit beside its label goes below it."""
    if len(label + value) < _HALF:
        return [label + value.rjust(_HALF - len(label))] if label else []
    return [label, *(line.rjust(_HALF) for line in textwrap.wrap(value, _HALF - 2))]


class Table(SimpleTable):
    """Rows that start with a name. Without a header, rows are label-value pairs."""

    def __init__(
        self, title: str, header: Sequence[str], rows: Sequence[Sequence[str]]
    ) -> None:
        self._header = list(header)
        self._rows = [list(row) for row in rows]
        super().__init__(self._lines, title=title or None)

    @property
    def _lines(self) -> list[list[str]]:
        return [self._header, *self._rows] if self._header else self._rows

    def as_text(self) -> str:
        title = [
            line.center(WIDTH).rstrip()
            for line in textwrap.wrap(self.title or "", WIDTH)
        ]
        body = self._columns() if self._header else self._pairs()
        return "\n".join([*title, "=" * WIDTH, *body, "=" * WIDTH])

    def _pairs(self) -> list[str]:
        """Each half flows by itself, so that a long value moves nothing in the other."""
        left, right = (
            [line for row in self._rows for line in _pair_lines(*row[i : i + 2])]
            for i in (0, 2)
        )
        lines = zip_longest(left, right, fillvalue="")
        return [f"{a:{_HALF}}    {b}".rstrip() for a, b in lines]

    def _columns(self) -> list[str]:
        widths = [max(map(len, column)) + 1 for column in zip(*self._lines)][1:]
        longest = max(len(row[0]) for row in self._lines)
        padding = (WIDTH - sum(widths) - min(longest, 24)) // len(widths)
        widths = [width + min(max(padding, 0), 4) for width in widths]
        room = WIDTH - sum(widths)
        lines = []
        for name, *cells in self._lines:
            if len(name) > room:
                lines += textwrap.wrap(name, WIDTH)
                name = ""
            lines.append(
                (name.ljust(room) + "".join(map(str.rjust, cells, widths))).rstrip()
            )
        return [lines[0], "-" * WIDTH, *lines[1:]]

    def as_csv(self) -> str:
        return _csv_text([[self.title], *self._lines] if self.title else self._lines)

    def as_html(self) -> str:
        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(f"<caption>{html.escape(self.title)}</caption>")
        for i, row in enumerate(self._lines):
            named = [
                not j or not i if self._header else j % 2 == 0 for j in range(len(row))
            ]
            tags = ["th" if is_name else "td" for is_name in named]
            cells = (
                f"<{tag}>{html.escape(cell)}</{tag}>" for tag, cell in zip(tags, row)
            )
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True) -> str:
        count = len(self._rows[0])
        layout = "l" + "r" * (count - 1) if self._header else "lr" * (count // 2)
        rows = [" & ".join(map(_latex_cell, row)) + r" \\" for row in self._lines]
        if self._header:
            rows.insert(1, r"\hline")
        title = (
            [rf"\multicolumn{{{count}}}{{c}}{{{latex_text(self.title)}}} \\"]
            if self.title
            else []
        )
        lines = [
            rf"\begin{{tabular}}{{{layout}}}",
            *title,
            r"\hline",
            *rows,
            r"\hline",
            r"\end{tabular}",
        ]
        return "\n".join(
            [r"\begin{center}", *lines, r"\end{center}"] if center else lines
        )


def _latex_cell(cell: str) -> str:
    if _NUMBER.fullmatch(cell) and cell.startswith("-"):
        return "$-$" + latex_text(cell[1:])
    if len(cell) > 40:
        return rf"\parbox[t]{{13em}}{{\raggedright {latex_text(cell)}\strut}}"
    return latex_text(cell)


class Report(Summary):
    """A statsmodels summary whose every format shows names as plain text."""

    def __init__(self, tables: Sequence[Table], notes: Sequence[str]) -> None:
        super().__init__()
        self.tables = list(tables)
        self.add_extra_txt(notes)

    @property
    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        notes = [
            textwrap.fill(note, WIDTH, subsequent_indent="  ") for note in self._notes
        ]
        return "\n\n".join(
            [*(table.as_text() for table in self.tables), "\n".join(notes)]
        )

    def as_csv(self) -> str:
        notes = _csv_text([[note] for note in self._notes])
        return "\n".join([*(table.as_csv() for table in self.tables), notes])

    def as_html(self) -> str:
        notes = [f"<p>{html.escape(note)}</p>" for note in self._notes]
        return "\n".join([*(table.as_html() for table in self.tables), *notes])

    def as_latex(self) -> str:
        notes = [rf"\noindent {latex_text(note)}" for note in self._notes]
        return "\n\n".join(
            [*(table.as_latex_tabular() for table in self.tables), *notes]
        )


def df_range(df: Array) -> str:
    """Say "8.5 to 11 degrees of freedom", or one number if they are alike."""
    ends = dict.fromkeys(_df_text(end) for end in (df.min(), df.max()))
    return f"{' to '.join(ends)} degrees of freedom"


def _df_text(df: float) -> str:
    return f"{df:.1f}".removesuffix(".0") if df < 10 else f"{df:,.0f}"
