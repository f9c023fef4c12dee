"""Run each translation in the tables of docs/coming-from-r.md, as it is printed there."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pages import ROOT

import statsmodels_cl as cl

NAMES = {
    "sm": sm,
    **{name: getattr(cl, name) for name in cl.__all__},
    **{name: getattr(cl.families, name) for name in cl.families.__all__},
    **{name: getattr(cl.correlations, name) for name in cl.correlations.__all__},
}
ITEMS = ["y1", "y2", "y3", "y4"]


def translations():
    """Yield the code of each row, in the tables whose second column is headed "here"."""
    page = (ROOT / "docs" / "coming-from-r.md").read_text("utf-8")
    for section in page.split("\n## ")[1:]:
        for table in re.findall(
            r"^\| [^|]+ \| here \|\n.*\n((?:\|.*\n)+)", section, re.M
        ):
            for line in table.splitlines():
                theirs, ours = re.split(r"(?<!\\)\|", line)[1:3]
                pieces = re.findall("`(.+?)`", ours.replace(r"\|", "|"))
                yield pytest.param(section.split()[0], pieces, id=theirs.strip()[:50])


def wide_data():
    rng = np.random.default_rng(0)
    x, z = rng.standard_normal((2, 150))
    latent = (0.5 * x + rng.standard_normal(150))[:, None] + rng.standard_normal(
        (150, 4)
    )
    data = pd.DataFrame(np.digitize(latent, [-0.5, 0.8]), columns=ITEMS)
    return data.assign(x=x, z=z, g=data.index % 2, w=rng.uniform(1, 2, 150))


def long_data(is_one_field):
    rng = np.random.default_rng(0)
    unit, visit = np.divmod(np.arange(240), 4)
    east, north, x = rng.random((3, 240)) * [[300], [300], [1]]
    near = np.exp(-np.hypot(east - east[:, None], north - north[:, None]) / 15)
    latent = rng.standard_normal(240) + 2 * np.linalg.cholesky(
        near
    ) @ rng.standard_normal(240)
    latent += rng.standard_normal(60)[unit] + 0.7 * rng.standard_normal(12)[unit // 5]
    latent += np.convolve(rng.standard_normal(242), [0.6] * 3, "valid")
    if is_one_field:
        latent += rng.standard_normal(5)[np.arange(240) % 5]
    return pd.DataFrame(
        {"y": x + latent, "x": x, "east": east, "north": north, "a": unit // 5}
        | dict.fromkeys(["id", "g"], unit)
        | dict.fromkeys(["v", "visit"], visit)
        | {"t": np.arange(240), "b": np.arange(240) % 5 if is_one_field else unit}
    )


@pytest.mark.parametrize("section, pieces", list(translations()))
def test_a_translation_runs(section, pieces):
    """Code is a formula, keywords of from_formula, or a call. Prose gives each base model."""
    is_wide = section in ("mvord", "lavaan")
    data = wide_data() if is_wide else long_data(section == "GeoModels,")
    names = NAMES | {"data": data, "items": ITEMS, "newdata": data[:2]}
    names |= {"text": "F =~ y1 + y2 + y3 + y4", "f": sm.families.Gaussian()}
    formula, options, calls = "y ~ x", {}, []
    if section == "lme4":
        formula = "y ~ x + (1 | g)"
        noise = np.random.default_rng(1).standard_normal((2, 60))
        data["y"] += 2 * noise[0, data.g] * (2 * data.x - 1) + noise[1, data.v]
        data["n"] = 1 + data.v
    elif section not in ("GEE", "glmmTMB,"):
        options["terms"] = "pairwise"
    if is_wide:
        formula = "y1 + y2 + y3 + y4 ~ " + ("x" if section == "mvord" else "1")
        factor = cl.correlations.Factor(names["text"])
        structure = "exchangeable" if section == "mvord" else factor
        options["family"] = cl.families.Ordinal(correlation=structure)
    for piece in pieces:
        if piece.startswith('"'):
            formula = eval(piece)
        elif re.match(r"\w+=", piece):
            options |= eval(f"dict({piece})", names)
        else:
            calls.append(piece)
    if formula == "y ~ x" and is_wide:
        data = data.reset_index(names="id").melt(["id", "x"], ITEMS, "visit", "y")
    elif "Binomial" in str(pieces):
        data["y"] = 1 * (data.y > 0)
    elif re.search("Ordinal", str(pieces)) and not is_wide:
        data["y"] = np.digitize(data.y, [-1, 1])
    if re.search("Poisson|NegativeBinomial", str(pieces)):
        data["y"] = np.floor(np.exp(1 + long_data(section == "GeoModels,").y / 2))
    if "ZeroInflated" in str(pieces):
        data["y"] *= data.east > 100
    fit = cl.CompositeLikelihoodModel.from_formula(formula, data, **options).fit()
    assert np.isfinite(fit.bse).all()
    for call in calls:
        if call.startswith("fit.params"):
            assert np.isfinite(eval(call, {"fit": fit}))
        else:
            assert eval(call, names | {"fit": fit}) is not None
