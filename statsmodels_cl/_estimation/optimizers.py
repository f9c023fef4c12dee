"""The optimisers that statsmodels users know by name, in place of Newton steps."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, optimize

from .._typing import Array
from .linear import damped_solver, dense, informed
from .newton import Maximum, Objective, Point, at_active_bound, newton

METHODS: dict[str, tuple[str, dict[str, Any]]] = {
    "bfgs": ("BFGS", {"gtol": 1e-7}),
    "lbfgs": ("L-BFGS-B", {"gtol": 1e-7, "ftol": 1e-15}),
    "cg": ("CG", {"gtol": 1e-7}),
    "ncg": ("Newton-CG", {"xtol": 1e-9}),
    "nm": ("Nelder-Mead", {"xatol": 1e-6, "fatol": 1e-10, "adaptive": True}),
    "powell": ("Powell", {"xtol": 1e-8, "ftol": 1e-14}),
}
_WITHIN_A_HUNDREDTH_OF_AN_ERROR = 1e-4


def minimize(
    method: str,
    objective: Objective,
    point: Point,
    free: Array,
    maxiter: int,
    callback: Callable[[Array], Any] | None = None,
    progress: Callable[[float], None] | None = None,
) -> Maximum:
    """Run a SciPy optimiser in coordinates where the start's curvature is one."""
    parameters = objective.likelihood.parameters
    free = free & informed(point.information)
    if not free.any():
        return Maximum(point, True, 0)
    inverse = damped_solver(point.information, free)[0].solve(np.eye(len(free)))
    basis = np.zeros((len(free), free.sum()))
    basis[free] = linalg.cholesky(dense(inverse)[np.ix_(free, free)], lower=True)
    name, options = METHODS[method]
    uses_gradient = method not in ("nm", "powell")
    wall = 1e3 * (1 + abs(point.value))

    def params_at(x: Array) -> Array:
        return np.clip(point.params + basis @ x, parameters.floor, parameters.ceiling)

    def loss(x: Array) -> Any:
        if not objective.likelihood.has_correlations(
            params_at(x), objective.weights != 0
        ):
            return (wall, np.zeros(len(x))) if uses_gradient else wall
        if not uses_gradient:
            value = objective.value(params_at(x))
            return point.value - value if np.isfinite(value) else wall
        trial = objective.at(params_at(x))
        if not trial.is_finite:
            return wall, np.zeros(len(x))
        gradient = np.where(at_active_bound(parameters, trial), 0, trial.gradient)
        return point.value - trial.value, -basis.T @ gradient

    def after_iteration(x: Array) -> None:
        if progress is not None:
            progress(0.0)  # these methods cannot tell how far they have to go
        if callback is not None:
            callback(params_at(x))

    options = {**options, "maxiter": maxiter}
    if method == "nm":
        options["initial_simplex"] = np.eye(free.sum() + 1, free.sum(), -1)
    found = optimize.minimize(
        loss,
        np.zeros(free.sum()),
        method=name,
        jac=uses_gradient or None,
        options=options,
        callback=after_iteration,
    )
    # Judge the result by the distance to the maximum, not by the optimiser's word.
    end = objective.at(params_at(found.x))
    solver = damped_solver(end.information, free & ~at_active_bound(parameters, end))[0]
    if end.gradient @ solver.solve(end.gradient) > _WITHIN_A_HUNDREDTH_OF_AN_ERROR:
        return Maximum(end, False, found.nit)
    return Maximum(end, True, found.nit, newton(objective, end, free, 100).runaway)
