"""The names in a saved file. Some follow a dataclass's fields, so renaming one would
change the format in silence. If this fails, raise FORMAT_VERSION and write a migration."""

import composed
import effects
import pandas as pd
import pytest
import trials
from cases import CASES
from grouped import draw, model_of

from statsmodels_cl._saving.files import FORMAT_VERSION

KEYS = {
    "model panel": "binary_labels clock cluster columns common_levels dropout effects "
    "formulas freq groups idle levels limits offset responses sample_weights specific survey times "
    "trials unit_columns unit_x x y",
    "model missing_codes": "by_column everywhere",
    "model family correlation": "additions anisotropy columns kind labelings metric nu nugget on "
    "values",
    "model terms": "first kind names second size_weights",
    "model settings constraints 0": "constant factors",
    "results estimate": "converged free iterations params reml_term term_values "
    "weights working",
    "results options": "block cov_type delete folds",
    "results covariance": "most_df n_groups root simulation",
    "results freedom": "covariance directions even is_alike matrices of_targets squares "
    "total",
    "results counts": "dropped independent nobs strata",
    "results checks": "dispersion dropout hausman inflation patches size",
    "selection verdict": "error gain predicted refusal",
    "selection settings": "alpha burn_in chains criterion method n_responses n_units "
    "penalty rule sweeps tau threshold weighting",
}


@pytest.fixture(scope="module")
def state():
    model = CASES["gaussian-exponential-pairwise"].model(constraints="x = 0.5")
    return model.select(rng=0).__reduce__()[1][0]


@pytest.mark.parametrize("path", KEYS)
def test_the_keys_of_the_present_format(state, path):
    assert FORMAT_VERSION == 14
    part = state
    for key in path.split():
        part = part[int(key) if key.isdigit() else key]
    assert sorted(part) == KEYS[path].split()


ROW_KEYS = {
    "panel groups": "are_replicates coord_names coords geometry group is_on_sphere level_names "
    "levels",
    "panel clock": "calendar day_of_month lags_in_steps reads_wall step",
    "row_key": "anchor_coords anchors groups levels",
    "terms": "classes design first kind lags names second size_weights sizes",
    "terms design": "neighbors reach spacing terms uses_sizes",
    "terms lags": "distinct reveal_sign typical",
    "terms sizes": "count has_clusters least mean most",
}


@pytest.mark.parametrize("path", ROW_KEYS)
def test_the_keys_for_rows_of_one_response(path):
    data = draw().assign(t=lambda rows: pd.to_datetime(rows.day, unit="D"))
    part = model_of(data, coords="t").__reduce__()[1][0]["model"]
    for key in path.split():
        part = part[key]
    assert sorted(part) == ROW_KEYS[path].split()


def test_the_keys_for_sequential_terms_and_dropout():
    model = trials.model_of(trials.trial(), terms="sequential", dropout="~ previous")
    state = model.__reduce__()[1][0]["model"]
    assert sorted(state["panel"]["dropout"]) == [
        "coefficients",
        "columns",
        "formula",
        "x",
    ]
    assert " ".join(sorted(state["terms"])) == (
        "first given kind names neighbors pairs second size_weights"
    )


def test_the_keys_for_a_survey_and_for_reml():
    data = trials.trial()
    state = trials.model_of(data, strata="arm").__reduce__()[1][0]["model"]
    assert sorted(state["panel"]["survey"]) == ["fractions", "n_sampled", "stratum"]
    fit = trials.model_of(data, terms="sequential").fit(reml=True)
    state = fit.__reduce__()[1][0]["results"]
    assert sorted(state["options"]) == ["cov_type", "df"]
    assert (
        " ".join(sorted(state["freedom"])) == "directions even is_kenward_roger slopes"
    )


def test_the_keys_for_random_effects():
    model = effects.model_of(effects.SLOPE, effects.simulated())
    state = model.__reduce__()[1][0]["model"]
    assert len(state["effect_designs"]) == 1
    assert " ".join(sorted(state["panel"]["effects"])) == (
        "block from_covariates gram is_loose level level_columns level_counts level_names "
        "names nesting z"
    )


COMPOSED_KEYS = {
    "panel groups geometry": "has_blocks levels spaces",
    "panel groups geometry spaces 1": "clock columns gaps is_on_sphere is_time relation "
    "spacing stretch",
    "panel groups geometry spaces 1 relation": "is_graph labels matrix name",
    "family correlation": "kind parts",
    "family correlation parts 0": "additions kind options relation",
    "family correlation parts 1": "additions formula kind on",
}


@pytest.mark.parametrize("path", COMPOSED_KEYS)
def test_the_keys_for_kernels_that_are_put_together(path):
    design = composed.DESIGNS["regions by time"]
    part = design.model(design.draw()).__reduce__()[1][0]["model"]
    for key in path.split():
        part = part[int(key) if key.isdigit() else key]
    assert sorted(part) == COMPOSED_KEYS[path].split()
