"""Check that a change of design leaves every output and message as it was.

    PYTHONPATH=OLD python benchmarks/same_outputs.py old.pickle
    python benchmarks/same_outputs.py new.pickle --against old.pickle

OLD is a copy of the earlier source. `--only TEXT` keeps the models with TEXT in their name.
"""

import argparse
import pickle
import re
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats

from statsmodels_cl import CompositeLikelihoodModel, families
from statsmodels_cl import correlations as c

TOLERANCE = 1e-6  # a fit stops within about this of its maximum
NAMES = list("abcde")
SITES = pd.DataFrame([[0, 0], [1, 0.2], [0.3, 0.9], [1.6, 1.4], [2, 0]], index=NAMES)
PLANE = ["east", "north"]
GLM = sm.families
MARGINS: dict[str, tuple[Any, Callable[[Any], Any]]] = {
    "normal": (families.Gaussian(), lambda eta: stats.norm(eta, 1.5)),
    "binary": (GLM.Binomial(), lambda eta: stats.bernoulli(1 / (1 + np.exp(-eta)))),
    "count": (GLM.Poisson(), lambda eta: stats.poisson(np.exp(eta))),
    "gamma": (GLM.Gamma(GLM.links.Log()), lambda eta: stats.gamma(4, 0, np.exp(eta))),
    "ordinal": (families.Ordinal(), lambda eta: stats.binom(3, stats.norm.cdf(eta))),
}
TERMS = ["pairwise", "marginal+pairwise", "pairwise-conditional", "sequential"]
NEAR = {"neighbors": 3}
VISITS = {"groups": "id", "time": "visit"}
# A layout's options, the share of its rows that is kept, and its correlations.
LAYOUTS: dict[str, tuple[dict[str, Any], float, list[Any]]] = {
    "wide": ({}, 1, ["ar1", "unstructured", c.Factor("F =~ a + b + c + d + e")]),
    "gaps": ({}, 0.85, ["toeplitz", c.Matern(SITES, 1.5, True), c.AR1("~ arm")]),
    "specific": ({"specific": "x"}, 0.9, [c.Unstructured(by="arm"), "ar1"]),
    "visits": (VISITS | {"clusters": "site"}, 0.85, ["exchangeable"]),
    "near visits": (VISITS | NEAR, 0.85, ["toeplitz"]),
    "sized visits": (VISITS | {"size_weights": True}, 0.6, ["exchangeable"]),
    "dropout": (VISITS | {"dropout": "~ previous"}, 1, ["ar1"]),
    "groups": (
        {"groups": "id"},
        0.7,
        ["exchangeable", c.RandomIntercepts("id", "half"), c.Exchangeable("~ arm")],
    ),
    "timed": ({"groups": "id", "coords": "visit"}, 0.7, ["ar1", "toeplitz"]),
    "near timed": (
        {"groups": "site", "coords": "day", "sample_weights": "w"} | NEAR,
        0.7,
        ["ar1", c.Exponential(nugget=True)],
    ),
    "placed": ({"groups": "id", "coords": PLANE}, 0.7, [c.Exponential()]),
    "series": ({"coords": "day"} | NEAR, 1, ["ar1", "toeplitz"]),
    "field": ({"coords": PLANE} | NEAR, 0.5, [c.Matern(nu=1.5, nugget=True)]),
    "whole field": ({"coords": PLANE}, 0.15, [c.Exponential(nugget=True)]),
    "crossed": ({}, 0.3, [c.RandomIntercepts("site", "visit")]),
}
WIDE = "wide", "gaps", "specific"


def table(layout: str, margin: str) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    unit, visit = np.divmod(np.arange(600), len(NAMES))
    data = pd.DataFrame({"id": unit, "visit": visit, "day": np.arange(600)})
    data = data.assign(site=unit // 4, arm=unit % 2, half=visit // 3, w=1 + unit // 40)
    data["east"] = unit % 11 + rng.uniform(0, 1, 600)
    data["north"] = unit // 11 + rng.uniform(0, 1, 600)
    data["x"] = rng.normal(size=120)[unit] + (layout not in WIDE) * rng.normal(size=600)
    z = 0.6 * rng.normal(size=120)[unit] + 0.8 * rng.normal(size=600)
    data["y"] = MARGINS[margin][1](0.2 + 0.4 * data.x).ppf(stats.norm.cdf(z))
    if layout == "dropout":
        return data[visit < rng.integers(2, 9, 120)[unit]]
    data = data[rng.random(600) < LAYOUTS[layout][1]]
    if layout not in WIDE:
        return data
    wide = data.pivot(index=["id", "arm", "x"], columns="visit", values="y")
    return wide.set_axis(NAMES, axis=1).reset_index()


@cache
def models() -> dict[str, tuple[str, str, Any, str]]:
    """Normal responses take every kind of term, and the other margins take turns."""
    found = {}
    others = [name for name in MARGINS if name != "normal"]
    for layout, (_, _, kernels) in LAYOUTS.items():
        for kernel in kernels:
            kinds = [*TERMS, "conditional", "marginal"]
            turn = len(found) // 8
            cases = [(others[(turn + j) % 4], TERMS[(turn + j) % 3]) for j in (0, 1)]
            for margin, terms in [*product(["normal"], kinds), *cases]:
                name = f"{layout}; {margin}; {kernel}; {terms}"
                found[name] = layout, margin, kernel, terms
    return found


def outputs(layout: str, margin: str, kernel: Any, terms: str) -> Iterator[Any]:
    """Yield a name and a function for each output."""
    data = table(layout, margin)
    family: Any = families.Copula(MARGINS[margin][0], kernel)
    if margin == "normal":
        scale = "separate" if layout == "specific" else "common"
        family = families.Gaussian(scale, kernel)
    left = " + ".join(NAMES) if layout in WIDE else "y"

    @cache
    def fit(right: str = "x") -> Any:
        options = LAYOUTS[layout][0] | {"family": family, "terms": terms}
        formula = f"{left} ~ {right}"
        return CompositeLikelihoodModel.from_formula(formula, data, **options).fit()

    def reported(results: Any) -> Any:
        return results.params, results.bse, results.weights, str(results.summary())

    new = data.iloc[:6].assign(east=3.3, day=1000)
    model = lambda: fit().model  # noqa: E731
    blocks = {"block": True, "delete": 15}
    yield "fit", lambda: (*reported(fit()), fit().llf, fit().aic, fit().nobs)
    yield "jackknife", lambda: reported(model().fit(cov_type="jackknife"))
    yield "blocks", lambda: model().fit(cov_type="jackknife", cov_kwds=blocks).bse
    yield "outer products", lambda: model().fit(sensitivity="opg").bse
    yield "derivatives", lambda: model().hessian(0.97 * fit().params.to_numpy())
    yield "simulate", lambda: np.array(fit().simulate(rng=1), float)
    yield "predict", lambda: fit().get_prediction().summary_frame()
    yield "krige", lambda: fit().get_prediction(new, which="conditional").se
    yield "correlation", lambda: fit().correlation()
    yield "ratio", lambda: tuple(fit().compare_lr_test(fit("1")))
    yield "score", lambda: tuple(fit().compare_score_test(fit("1")))
    yield "hausman", lambda: str(fit().hausman_test())
    yield "saved", lambda: reported(pickle.loads(pickle.dumps(fit())))
    yield "select", lambda: reported(model().select(rng=1))


def record(name: str) -> dict[tuple[str, str], Any]:
    found = {}
    for output, compute in outputs(*models()[name]):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                value = compute()
            except Exception as error:
                value = repr(error)
        found[name, output] = value, [str(each.message) for each in caught]
        if output == "fit" and isinstance(value, str):
            break
    return found


def are_same(old: Any, new: Any) -> bool:
    if isinstance(old, str) or isinstance(new, str):
        stamp = r"(Date|Time):.{30}"
        return re.sub(stamp, "", str(old)) == re.sub(stamp, "", str(new))
    if isinstance(old, tuple | list):
        return len(old) == len(new) and all(map(are_same, old, new))
    old, new = np.array(old, float), np.array(new, float)
    return old.shape == new.shape and np.allclose(old, new, TOLERANCE, 1e-8, True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--only", default="")
    arguments = parser.parse_args()
    found = {}
    with ProcessPoolExecutor() as pool:
        for part in pool.map(record, [n for n in models() if arguments.only in n]):
            found |= part
    arguments.path.write_bytes(pickle.dumps(found))
    n_errors = sum("Error(" in str(value)[:30] for value, _ in found.values())
    print(f"{len(found):,} outputs, of which {n_errors:,} are errors.")
    if arguments.against:
        old = pickle.loads(arguments.against.read_bytes())
        changed = [key for key in found if not are_same(old.get(key, ""), found[key])]
        for key in changed:
            print(*key, f"\n    {old.get(key)!s:.300}\n    {found[key]!s:.300}")
        print(f"{len(changed):,} changed.")


if __name__ == "__main__":
    main()
