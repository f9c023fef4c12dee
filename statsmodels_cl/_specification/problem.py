"""Everything that defines a model, and its likelihood on its own data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_memory
from .._data.assembly.assemble import Dataset
from .._data.panel import INTERCEPTS, Panel
from .._families.base import Distribution
from .._families.effects import with_effects
from .._likelihood.base import Likelihood
from .._likelihood.restricted import restrict
from .._parameters.base import COEFFICIENT, SPECIFIC
from .._parameters.restrictions import Restriction
from .._state.packer import Packer
from .._terms.base import Terms
from .._terms.rows import terms_from_state
from .._typing import Array, State
from .adapting import distribution_from_state
from .constraints import read_restrictions


@dataclass(frozen=True, eq=False)
class Specification:
    """A model apart from its data. A worker that gets it needs no patsy design."""

    family: Distribution
    terms: Terms
    weights: Array
    memory_limit: float
    formula: str | None = None
    columns: tuple[Any, Any] = (None, None)  # names of the groups and time columns
    # For offset and exposure: None if unused, else column names or True for values.
    offset_columns: tuple[Any, Any] = (None, None)
    restrictions: tuple[Restriction, ...] = ()
    limits: Any = None  # the argument, with True in the place of any column's values

    def bind(self, panel: Panel) -> Likelihood:
        """Return the likelihood of these data, as a function of the free parameters."""
        return restrict(self.family.bind(panel, self.terms), self.restrictions)


class Problem:
    """A specification, bound to its data. Models and results both read it."""

    def __init__(
        self,
        spec: Specification,
        dataset: Dataset,
        start: Array | None = None,
        n_removed: int = 0,
    ) -> None:
        self.spec = spec
        self.dataset = dataset
        self.start = start  # the user's start_params, for the free parameters
        self.n_removed = n_removed  # the rows that the panel had before remove_data
        self.panel = dataset.panel
        self.likelihood = spec.bind(self.panel)
        self.map = self.likelihood.map
        self.parameters = self.map.reported
        self.names = pd.Index(self.parameters.names)
        self.term_names = pd.Index(spec.terms.names)

    @property
    def has_data(self) -> bool:
        return self.panel.n_rows > 0

    def check_has_data(self) -> None:
        if not self.has_data:
            raise ValueError("This needs the data, which remove_data() has removed.")

    @property
    def on_data(self) -> Likelihood:
        """The likelihood, for work that needs the rows."""
        self.check_has_data()
        return self.likelihood

    def by_unit(self) -> Likelihood:
        """The likelihood with a row for each unit, in place of copies."""
        panel = self.on_data.panel
        if panel.cluster is not None or panel.nobs == panel.n_rows:
            return self.likelihood
        per_unit = panel.n_responses + panel.x[..., 0].size + 2 * len(self.names)
        check_memory(
            panel.nobs * per_unit,
            self.spec.memory_limit,
            f"Telling apart the {panel.nobs:,} units that freq_weights stand for",
            "Use fit() with cov_type='sandwich'",
        )
        return self.spec.bind(panel.expanded())

    @property
    def k_constant(self) -> int:
        return int(any(name in INTERCEPTS for name in self.panel.columns))

    @property
    def df_model(self) -> int:
        free = self.likelihood.parameters
        names = free.named(free.with_role(COEFFICIENT, SPECIFIC))
        return sum(name.split(":")[-1] not in INTERCEPTS for name in names)

    @property
    def n_mean_params(self) -> int:
        """The number of coefficients in one response's mean, its intercept included."""
        return max(len(self.panel.columns) + self.spec.family.absorbs_intercept, 1)

    def constrained(self, constraints: Any) -> "Problem":
        """With further constraints, in any form that ``t_test`` takes."""
        added = read_restrictions(constraints, list(self.names))
        spec = replace(self.spec, restrictions=(*self.spec.restrictions, *added))
        problem = Problem(spec, self.dataset, n_removed=self.n_removed)
        if self.start is not None:
            problem.start = problem.map.reduce(self.map.expand(self.start))
        return problem

    def without_data(self) -> "Problem":
        panel = replace(self.panel, cluster=None).take(np.arange(0))
        layout = self.dataset.layout.take(np.zeros(self.panel.n_rows, bool))
        dataset = replace(
            self.dataset, panel=panel, layout=layout, variables=None, row_key=None
        )
        n_removed = self.n_removed or self.panel.n_rows
        return Problem(self.spec, dataset, self.start, n_removed)

    @property
    def packer(self) -> Packer:
        return Packer(self.n_removed, self.dataset.column_names)

    def state(self) -> State:
        spec = self.spec
        packer = self.packer
        return {
            **self.dataset.state(packer),
            "family": spec.family.state(self.likelihood, packer),
            "terms": spec.terms.state(),
            "param_names": list(self.names),
            "settings": {
                "weights": spec.weights,
                "memory_limit": spec.memory_limit,
                "formula": spec.formula,
                "columns": spec.columns,
                "offset_columns": spec.offset_columns,
                "limits": spec.limits,
                "start": self.start,
                "n_removed": self.n_removed,
                "constraints": [each.state() for each in spec.restrictions],
            },
        }

    @classmethod
    def from_state(cls, state: State) -> "Problem":
        settings = state["settings"]
        dataset = Dataset.from_state(state)
        family = distribution_from_state(state["family"], state["param_names"])
        spec = Specification(
            family=family
            if dataset.panel.effects is None
            else with_effects(family, dataset.panel.n_responses),
            terms=terms_from_state(state["terms"], dataset.panel),
            weights=settings["weights"],
            memory_limit=settings["memory_limit"],
            formula=settings["formula"],
            columns=settings["columns"],
            offset_columns=settings["offset_columns"],
            limits=settings["limits"],
            restrictions=tuple(map(Restriction.from_state, settings["constraints"])),
        )
        problem = cls(spec, dataset, settings["start"], settings["n_removed"])
        if list(problem.names) != state["param_names"]:
            raise ValueError(
                "The saved model's family no longer gives the saved parameters."
            )
        return problem
