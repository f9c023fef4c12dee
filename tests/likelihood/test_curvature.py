"""Each unit's second derivatives, on which its leverage rests, against differences."""

import numpy as np
import pytest
from grouped import draw
from numpy.testing import assert_allclose

from statsmodels_cl import CompositeLikelihoodModel
from statsmodels_cl._likelihood import sums
from statsmodels_cl.correlations import AR1, Exponential, Factor
from statsmodels_cl.families import Gaussian

DATA = draw(sizes=[2, 4, 3, 4] * 10)
VISITS = {"time": "visit", "terms": "sequential"}
ROWS = {"coords": "t", "terms": "sequential"}
FACTOR = Factor("f =~ `0` + `1` + `2` + `3`")


@pytest.mark.filterwarnings("ignore::statsmodels_cl.exceptions.DataWarning")
@pytest.mark.parametrize("n_directions", [2, 5])
@pytest.mark.parametrize(
    ("family", "options"),
    [
        (Gaussian("separate", "unstructured"), VISITS),
        (Gaussian("separate", FACTOR), VISITS),
        (Gaussian(2.0, AR1("~ z")), VISITS),
        (Gaussian("separate", "ar1"), VISITS | {"terms": "pairwise"}),
        (
            Gaussian(correlation=Exponential(nugget=True)),
            ROWS | {"sample_weights": "w"},
        ),
        (Gaussian(correlation=Exponential(nugget=True)), ROWS | {"neighbors": 2}),
        (Gaussian(correlation="ar1"), ROWS | {"terms": "pairwise"}),
    ],
)
def test_curvature_is_the_change_in_each_units_scores(family, options, n_directions):
    model = CompositeLikelihoodModel.from_formula(
        "y ~ x", DATA, groups="g", family=family, **options
    )
    likelihood = model._problem.likelihood
    params = 0.9 * model.start_params + 0.02
    directions = np.random.default_rng(0).normal(size=(len(params), n_directions))
    found = np.zeros((n_directions, n_directions, 40))
    for piece in sums.plain_pieces(likelihood, sums.local(likelihood, params)):
        local = directions[likelihood.index[piece.terms, : piece.width]]
        found[..., piece.place] += piece.tile.total_curvature(local, piece.weights)
    changes = [
        model.score_obs(params + step) - model.score_obs(params - step)
        for step in 1e-6 * directions.T
    ]
    expected = (np.array(changes) @ directions).transpose(0, 2, 1) / 2e-6
    assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())
