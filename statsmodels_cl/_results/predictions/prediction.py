"""Predictions, labelled like the data that they are for."""

from dataclasses import dataclass, replace
from functools import cached_property
from graphlib import TopologicalSorter
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..._checks import check_option, listing, warn
from ..._data.assembly.alignment import read_extras
from ..._data.assembly.long import spread
from ..._data.assembly.new_data import (
    new_covariates,
    new_panel,
    new_table,
    with_effect_columns,
    with_unit_covariates,
)
from ..._data.panel import Layout, Panel
from ..._data.tables.frames import UserTable
from ..._likelihood.base import Likelihood
from ..._likelihood.effects.likelihood import ShiftedMargins
from ..._likelihood.effects.responses import MixedOutcomes, MixedResponses
from ..._likelihood.factors.by_groups import ByGroups
from ..._specification.problem import Problem
from ..._typing import Array
from ...exceptions import DataWarning
from ..hypotheses.intervals import critical_value, limits
from .delta import DeltaMethod
from .kriging import Kriging, placed
from .new_responses import NewResponses
from .random_effects import GivenLevels

Table: TypeAlias = pd.DataFrame | pd.Series
_COLUMNS = [
    *("mean", "mean_se", "mean_ci_lower", "mean_ci_upper"),
    *("obs_ci_lower", "obs_ci_upper"),
]


def label(values: Array, problem: Problem, layout: Layout) -> Table:
    """Turn (d, n) values into a column a response or, for long data, one a row."""
    if layout.is_long:
        by_row = values[layout.response, layout.unit]
        return pd.Series(by_row, layout.index, name=problem.dataset.outcome)
    return pd.DataFrame(values.T, layout.index, problem.panel.responses, copy=True)


def merged_levels(levels: list[list[Any]]) -> list[Any]:
    """All the responses' levels, in an order that agrees with each."""
    sorter: TopologicalSorter[Any] = TopologicalSorter()
    for own in levels:
        for below, above in pairwise(own):
            sorter.add(above, below)
    return list(sorter.static_order())


def on_merged_levels(values: Array, levels: list[list[Any]]) -> Array:
    """Spread (d, levels, n) values over all levels, with zeros for those unseen."""
    merged = merged_levels(levels)
    padded = np.zeros((len(levels), len(merged), values.shape[2]))
    for j, own in enumerate(levels):
        padded[j, [merged.index(level) for level in own]] = values[j, : len(own)]
        if not own:
            padded[j] = np.nan
    return padded


@dataclass(frozen=True, eq=False)
class Predictor:
    """One kind of prediction for given rows, as a function of the parameters."""

    problem: Problem
    panel: Panel
    layout: Layout
    which: str
    pair: tuple[int, int] | None
    kriging: Kriging | GivenLevels | None = None

    @classmethod
    def build(
        cls,
        problem: Problem,
        exog: Any,
        transform: bool,
        *,
        which: str = "mean",
        pair: Any = None,
        offset: Any = None,
        exposure: Any = None,
        time: Any = None,
        groups: Any = None,
        coords: Any = None,
        trials: Any = None,
    ) -> "Predictor":
        given = {"offset": offset, "exposure": exposure, "time": time, "groups": groups}
        check_option(
            "which",
            which,
            ("mean", "linear", "prob", "joint", "conditional", "recorded"),
        )
        if (which == "joint") != (pair is not None):
            raise ValueError("pair=(a, b) and which='joint' go together.")
        dataset = problem.dataset
        panel = dataset.panel
        layout = dataset.layout
        if which == "recorded" and panel.limits is None:
            raise ValueError(
                "which='recorded' is for a model with limits=; use 'mean'."
            )
        is_in_rows = panel.has_rows or panel.has_outcomes
        is_kriging = is_in_rows and _is_kriging(which, groups, time)
        if coords is not None and not is_kriging:
            raise ValueError(
                "coords is only for which='conditional', on rows of one response."
            )
        if trials is not None and not (is_kriging and panel.trials is not None):
            raise ValueError(
                "trials is only for which='conditional', on rows that were fitted with trials."
            )
        if exog is not None:
            panel, layout = new_rows(problem, exog, transform, which, given)
        elif not panel.n_rows:
            raise ValueError("The data were removed; pass new data as exog.")
        elif given["time"] is not None or given["groups"] is not None:
            raise ValueError("time and groups describe new data; pass exog as well.")
        elif given["offset"] is not None or given["exposure"] is not None:
            panel = _with_offset(problem, given)
        positions = None if pair is None else _pair_positions(pair, panel.responses)
        kriging: Kriging | GivenLevels | None = None
        if is_kriging and isinstance(problem.likelihood.unrestricted, ShiftedMargins):
            if groups is not None or coords is not None:
                raise ValueError(
                    "New rows find their random effects by the formula's own columns, so "
                    "leave groups= and coords= out."
                )
            kriging = GivenLevels.build(problem, panel, exog, trials)
            panel = kriging.panel
        elif is_kriging:
            panel = placed(problem, panel, exog, groups, coords, trials)
            kriging = Kriging(problem, panel)
        return cls(problem, panel, layout, which, positions, kriging)

    @property
    def likelihood(self) -> Likelihood:
        return self.problem.likelihood.unrestricted

    @property
    def limits(self) -> tuple[Array | float, Array | float]:
        """The range that a prediction lies in."""
        which = self.which if self.kriging is None else self.kriging.quantity
        return self.likelihood.prediction_range(which)

    def __call__(self, params: Array) -> Array:
        if self.kriging is not None:
            return self.kriging.at(params).predicted
        with np.errstate(invalid="ignore"):  # a missing covariate gives NaN
            if self.pair is None:
                return self.likelihood.predict(params, self.panel, self.which)
            joint = self.likelihood.joint(params, self.panel, *self.pair)
        unknown = np.isnan(self.panel.covariates(np.array(self.pair))).any(axis=(0, 1))
        if self.panel.unit_x is not None:
            unknown = unknown | np.isnan(self.panel.unit_x).any(axis=0)
        return np.where(unknown, np.nan, joint)

    def _with_scale(self, table: Table) -> Table:
        """Say whether a censored response's prediction is of its latent or recorded value."""
        if self.problem.panel.limits is None:
            return table
        scale = "recorded" if self.which == "recorded" else "latent"
        if isinstance(table, pd.Series):
            return table.rename(f"{table.name} ({scale})")
        return table.rename_axis(columns=scale)

    def label(self, values: Array) -> Table:
        panel = self.panel
        layout = self.layout
        if values.ndim == 2:
            return self._with_scale(label(values, self.problem, layout))
        levels = self.likelihood.levels
        if self.pair is not None:
            names = [panel.responses[j] for j in self.pair]
            cells = pd.MultiIndex.from_product(
                [levels[j] for j in self.pair], names=names
            )
            return pd.DataFrame(values.reshape(len(cells), -1).T, layout.units, cells)
        if layout.response is not None:
            by_row = on_merged_levels(values, levels)[layout.response, :, layout.unit]
            return pd.DataFrame(by_row, layout.index, merged_levels(levels))
        pairs = [
            (name, level) for name, own in zip(panel.responses, levels) for level in own
        ]
        used = (
            np.arange(values.shape[1]) < np.array([len(own) for own in levels])[:, None]
        )
        cells = pd.MultiIndex.from_tuples(pairs, names=["response", "level"])
        return pd.DataFrame(values[used].T, layout.index, cells)


def _is_kriging(which: str, groups: Any, time: Any) -> bool:
    """Check what is asked of rows of one response."""
    if which == "joint":
        raise ValueError(
            "which='joint' needs named responses, from wide data or time=. Rows of "
            "one response have 'mean', 'linear', 'prob' and 'conditional'."
        )
    if which == "conditional" and time is not None:
        raise ValueError("The rows' times were given as coords=, so pass them as that.")
    if which != "conditional" and (groups is not None or time is not None):
        warn(
            f"which={which!r} depends on the covariates alone, so groups= and time= have "
            "no effect. For a prediction given a group's rows, use which='conditional'.",
            DataWarning,
        )
    return which == "conditional"


def _pair_positions(pair: Any, responses: list[str]) -> tuple[int, int]:
    names = [str(name) for name in pair] if isinstance(pair, tuple | list) else []
    if len(set(names)) != 2 or len(names) != 2 or not set(names) <= set(responses):
        raise ValueError(
            f"pair must name two of the responses {listing(responses)}, not {pair!r}."
        )
    return responses.index(names[0]), responses.index(names[1])


def check_takes_exposure(problem: Problem) -> None:
    if not problem.spec.family.takes_exposure:
        raise ValueError(
            "exposure needs a GLM family with a log link; use offset instead."
        )


def _offsets(
    problem: Problem, frame: pd.DataFrame, given: dict[str, Any]
) -> dict[str, Any]:
    found = {}
    for argument, fitted in zip(("offset", "exposure"), problem.spec.offset_columns):
        value = given[argument]
        if value is None and fitted is not None:
            if fitted is True or not set(fitted) <= set(frame.columns):
                raise ValueError(
                    f"The model was fitted with an {argument}, so prediction needs one: "
                    f"pass {argument}=, as a number if it is the same for all rows."
                )
            value = frame[fitted]
        found[argument] = value
    if found["exposure"] is not None:
        check_takes_exposure(problem)
    if found["offset"] is not None and not problem.spec.family.has_linear_predictor:
        raise ValueError("offset applies only to the built-in families.")
    return found


def _new_limits(fitted: Any) -> Any:
    """Those of the fit, if they were numbers or the names of columns."""
    if fitted is True:
        raise ValueError(
            "The model's limits were given as values, so new rows have none. Store them as "
            "a column, and give the model its name."
        )
    if isinstance(fitted, dict):
        return {name: _new_limits(own) for name, own in fitted.items()}
    return list(map(_new_limits, fitted)) if isinstance(fitted, list) else fitted


def _with_offset(problem: Problem, given: dict[str, Any]) -> Panel:
    panel = problem.panel
    layout = problem.dataset.layout
    frame = pd.DataFrame(index=layout.index)
    responses = [] if layout.is_long else panel.responses
    table = UserTable(frame, problem.dataset.codes)
    offset = read_extras(table, responses, **_offsets(problem, frame, given)).offset
    assert offset is not None
    shape = panel.n_responses, panel.n_rows
    return replace(
        panel,
        offset=spread(offset[:, 0], layout, shape) if layout.is_long else offset.T,
    )


def new_rows(
    problem: Problem, exog: Any, transform: bool, which: str, given: dict[str, Any]
) -> tuple[Panel, Layout]:
    dataset = problem.dataset
    x = new_covariates(dataset, exog, transform)
    table = new_table(exog, dataset)
    if table is None:
        table = UserTable(pd.DataFrame(index=range(x.shape[2])), dataset.codes, False)
    frame = table.frame
    names = {*frame.columns, *frame.index.names}
    whole_units = problem.spec.family.predicts_whole_units(which)
    by_response = (
        dataset.panel.has_own_thresholds.any()
        or dataset.panel.specific.any()
        or problem.spec.family.differs_by_response
    )
    needed = {
        "groups": whole_units,
        "time": whole_units
        or by_response
        or not problem.spec.family.has_linear_predictor,
    }
    if dataset.panel.n_responses == 1 or dataset.panel.has_outcomes:
        needed = dict.fromkeys(needed, False)  # a row's mean depends on that row alone
    labels = {}
    for (argument, is_needed), fitted in zip(needed.items(), problem.spec.columns):
        value = given[argument]
        if dataset.outcome is None and value is not None:
            raise ValueError(f"{argument} is only for predicting from long data.")
        if dataset.outcome is not None and is_needed:
            labels[argument] = fitted if value is None and fitted in names else value
            if labels[argument] is None:
                raise ValueError(
                    f"This prediction needs each row's {argument}: include the column "
                    f"{fitted or argument!r}, or pass {argument}=."
                )
    responses = dataset.panel.responses if dataset.outcome is None else []
    extras = read_extras(table, responses, **labels, **_offsets(problem, frame, given))
    with_responses = needed["groups"] and which == "conditional"
    if dataset.panel.limits is not None and (with_responses or which == "recorded"):
        names_given = [dataset.outcome] if dataset.outcome else responses
        limits = read_extras(
            table, names_given, limits=_new_limits(problem.spec.limits)
        ).limits
        extras = replace(extras, limits=limits)
    panel, layout = new_panel(dataset, x, table, extras, with_responses)
    effects = panel.effects
    if effects is not None and effects.from_covariates is None and which != "linear":
        if transform:
            panel = with_effect_columns(dataset, panel, table)
        else:
            problem.likelihood.unrestricted.check_changed_covariates(which)
    if which == "joint" or isinstance(problem.likelihood.unrestricted, ByGroups):
        panel = with_unit_covariates(dataset, panel, table, layout)
    return panel, layout


class Prediction:
    """Predictions with their standard errors, from ``get_prediction``.

    The errors are those of the estimated mean or probability, by the delta
    method. For rows of one response, ``which="conditional"`` also gives the
    spread of a new observation, unless the response is ordinal.

    Attributes
    ----------
    predicted, predicted_mean : DataFrame or Series
        The same as ``predict`` gives.
    se, se_mean : DataFrame or Series
        Their standard errors.
    """

    def __init__(self, predictor: Predictor, delta: DeltaMethod) -> None:
        self._predictor = predictor
        self._delta = delta
        params = delta.params
        kriging = predictor.kriging
        new = self._new_responses = None if kriging is None else kriging.at(params)
        self._values = predictor(params) if new is None else new.predicted
        variance = np.zeros_like(self._values)
        for change in delta.changes(predictor):
            variance += change**2
        self._errors = np.sqrt(variance)
        self.predicted = self.predicted_mean = predictor.label(self._values)
        self.se = self.se_mean = predictor.label(self._errors)

    @cached_property
    def _df(self) -> Array:
        return self._delta.df(self._predictor, self._errors)

    @property
    def _has_observations(self) -> bool:
        trials = self._predictor.panel.trials
        lacks_trials = trials is not None and np.isnan(trials).any()
        return (
            self._new_responses is not None
            and self._values.ndim == 2
            and not lacks_trials
        )

    def _observations(self) -> NewResponses | MixedResponses | MixedOutcomes:
        if self._new_responses is None or not self._has_observations:
            raise _NoObservationError(
                "The spread of a new observation needs which='conditional', on rows of one "
                "response that is not ordinal, and trials= if those vary."
            )
        return self._new_responses

    @property
    def se_obs(self) -> Table:
        """The standard deviation of a new observation about its prediction."""
        variance = self._observations().moments[1] + self._errors**2
        return self._predictor.label(np.sqrt(variance))

    @property
    def se_surface(self) -> Table:
        """The same without the nugget: the error of the predicted surface itself.

        The surface is the mean of a new observation, given all that it shares with others.
        """
        responses, kriging = self._observations(), self._predictor.kriging
        if isinstance(responses, NewResponses) and isinstance(kriging, Kriging):
            variance = responses.surface_variance(kriging.nuggets(self._delta.params))
        else:
            assert isinstance(responses, MixedResponses | MixedOutcomes)
            variance = responses.surface_variance
        return self._predictor.label(np.sqrt(variance + self._errors**2))

    def _critical_of_observations(self, alpha: float) -> float:
        """A new observation's own variance, which all groups inform, is most of its error."""
        freedom = self._delta.freedom
        return float(critical_value(alpha, np.inf if freedom is None else freedom.even))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row for each prediction, with its error and confidence limits.

        Conditional predictions of rows add ``obs_ci_lower`` and ``obs_ci_upper``, the
        limits for a new observation.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        """
        predictor = self._predictor
        critical = critical_value(alpha, self._df)
        ends = [*limits(self._values, critical * self._errors, *predictor.limits)]
        if self._has_observations:
            ends += self._observations().limits(
                self._critical_of_observations(alpha), self._errors
            )
        tables = self.predicted, self.se, *map(predictor.label, ends)
        values = {name: own.to_numpy().ravel() for name, own in zip(_COLUMNS, tables)}
        return pd.DataFrame(values, _stacked_index(self.predicted))

    def conf_int(self, alpha: float = 0.05, *, obs: bool = False) -> pd.DataFrame:
        """Return the limits in :meth:`summary_frame`; if `obs`, a new observation's."""
        check_option("obs", obs, (True, False))
        if obs:
            self._observations()
        return self.summary_frame(alpha).iloc[:, slice(4, 6) if obs else slice(2, 4)]


class _NoObservationError(AttributeError, ValueError):
    """Also an AttributeError, so that tools which list an object's members go on."""


def _stacked_index(table: Table) -> pd.Index:
    if isinstance(table, pd.Series):
        return table.index
    n_rows, n_columns = table.shape
    rows = table.index.repeat(n_columns)
    columns = table.columns[np.tile(np.arange(n_columns), n_rows)]
    return pd.MultiIndex.from_arrays(
        [
            index.get_level_values(i)
            for index in (rows, columns)
            for i in range(index.nlevels)
        ]
    )
