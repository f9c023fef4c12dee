"""What a statistician would use in place of selection: GEE, and full likelihoods."""

import numpy as np
import statsmodels.api as sm
from scipy import optimize, special

from statsmodels_cl import CompositeLikelihoodModel

WORKING_CORRELATIONS = {
    "exchangeable": sm.cov_struct.Exchangeable,
    "AR(1)": lambda: sm.cov_struct.Autoregressive(grid=True),
    "unstructured": sm.cov_struct.Unstructured,
}


def _covariates(model: CompositeLikelihoodModel) -> np.ndarray:
    """Units by responses by covariates."""
    x = model.exog if model.exog.ndim == 3 else model.exog[:, None]
    return np.broadcast_to(x, (*model.endog.shape, x.shape[2]))


def gee(model: CompositeLikelihoodModel, working: str) -> dict[str, float]:
    """statsmodels' GEE on the model's data."""
    seen = ~np.isnan(model.endog)
    unit, visit = np.nonzero(seen)
    fit = sm.GEE(
        model.endog[seen],
        _covariates(model)[seen],
        unit,
        time=visit,
        family=model.family if isinstance(model.family, sm.families.Family) else None,
        cov_struct=WORKING_CORRELATIONS[working](),
    ).fit()
    return dict(zip(model.param_names, fit.params))


def gaussian_mle(model: CompositeLikelihoodModel, correlation) -> dict[str, float]:
    """Profile the normal likelihood over rho; `correlation(d, rho)` is the matrix."""
    y, x = model.endog, _covariates(model)

    def profile(rho: float) -> tuple[float, np.ndarray]:
        root = np.linalg.cholesky(correlation(y.shape[1], rho))
        whitening = np.linalg.inv(root)
        design = (whitening @ x).reshape(y.size, -1)
        coefficients, (squares,), *_ = np.linalg.lstsq(
            design, (y @ whitening.T).ravel()
        )
        deviance = y.size * np.log(squares) + 2 * len(y) * np.log(root.diagonal()).sum()
        return deviance, coefficients

    rho = optimize.minimize_scalar(lambda rho: profile(rho)[0], bounds=(0, 0.99)).x
    return {**dict(zip(model.param_names, profile(rho)[1])), "rho": rho}


def probit_mle(model: CompositeLikelihoodModel) -> dict[str, float]:
    """The exchangeable probit likelihood, as an integral over a random intercept.

    Each response has its own threshold, as in the composite model.
    """
    x, sign = _covariates(model), 2 * model.endog - 1
    n, d, k = x.shape
    design = np.concatenate([x, np.broadcast_to(-np.eye(d), (n, d, d))], axis=2)
    nodes, weights = special.roots_hermitenorm(40)

    def minus_loglike(params: np.ndarray) -> tuple[float, np.ndarray]:
        z = sign[..., None] * ((design @ params[:-1])[..., None] + params[-1] * nodes)
        logs = special.log_ndtr(z)
        by_node = logs.sum(axis=1) + np.log(weights)
        slope = sign[..., None] * np.exp(-(z**2) / 2 - logs) / np.sqrt(2 * np.pi)
        slope *= special.softmax(by_node, axis=1)[:, None]
        gradient = np.r_[np.einsum("ijq,ijk->k", slope, design), (slope @ nodes).sum()]
        return -special.logsumexp(by_node, axis=1).sum(), -gradient

    start = np.r_[np.zeros(k + d), 1.0]
    params = optimize.minimize(minus_loglike, start, jac=True).x
    variance = 1 + params[-1] ** 2
    marginal = params[:k] / np.sqrt(variance)
    return {**dict(zip(model.param_names, marginal)), "rho": 1 - 1 / variance}
