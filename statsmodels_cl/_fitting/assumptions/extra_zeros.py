"""Whether extra zeros are what makes counts vary more than their margin allows."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special
from statsmodels.genmod import families as sm

from ..._data.panel import INTERCEPT
from ..._estimation.fit import estimate
from ..._likelihood.latent import EVERY_RESPONSE, LatentLikelihood
from ..._margins.base import Margin
from ..._margins.negative_binomial import EstimatedNegativeBinomialMargin
from ..._margins.zero_inflated import ZeroInflatedMargin
from ..._terms.base import MARGINAL, build_terms
from ..._typing import Array
from ...exceptions import EstimationError

# In log-likelihood. By chance alone, independent counts gain so much once in a thousand times.
_CLEAR_GAIN = 5.0


def share_of_extra_zeros(margin: Margin, params: Array) -> float:
    """Return their share if the counts have clearly more than a negative binomial; else 0.

    Any overdispersion gives more zeros than a Poisson has, so that would be no test.
    """
    panel = margin.panel
    is_count = margin.link_name == "log" and margin.latent_form != "point"
    is_count &= bool((np.nan_to_num(panel.y) % 1 == 0).all() and (panel.y == 0).any())
    if not is_count or panel.formulas or panel.trials is not None:
        return 0.0
    panel = replace(
        panel.ungrouped(),
        x=np.ones((1, 1, panel.n_rows)),
        columns=[INTERCEPT],
        specific=np.zeros(1, bool),
        offset=margin.linear(params, panel),
        formulas={"1": [INTERCEPT]},
        effects=None,
        dropout=None,
    )
    counts = partial(
        EstimatedNegativeBinomialMargin, family=sm.NegativeBinomial(alpha=1.0)
    )
    inflated = partial(ZeroInflatedMargin, counts=counts, formula="1", separate=False)
    terms = build_terms(MARGINAL, panel.responses, [], np.inf)
    try:
        without, with_zeros = (
            estimate(
                LatentLikelihood(panel, terms, [(EVERY_RESPONSE, own)]),
                np.ones(len(terms)),
            )
            for own in (counts, inflated)
        )
    except EstimationError:  # the share runs to zero
        return 0.0
    is_clear = with_zeros.llf - without.llf > _CLEAR_GAIN
    return float(special.expit(with_zeros.params[-1])) * is_clear
