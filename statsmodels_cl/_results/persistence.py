"""Saving and loading results, and removing their data."""

from dataclasses import replace
from typing import Any, Self

from .._checks import check_option
from .._fitting.fitting import for_summary
from .._fitting.record import FitRecord
from .._saving import files
from .._specification.problem import Problem
from .._state.packer import with_additions
from .._typing import State
from .hypotheses.chi_square import ChiSquareTest


class PersistentResults:
    """What results hold, and how that is written to a file and read back."""

    def __init__(self, model: Any, record: FitRecord) -> None:
        self.model = model
        self._model = model  # what is saved, even if a user replaces `model`
        self._record = record
        self._homogeneity: ChiSquareTest | None = None  # for the default target

    @property
    def _problem(self) -> Problem:
        return self._record.problem

    def remove_data(self) -> None:
        """Forget the data. The summary, Wald tests and new predictions still work.

        The model that was fitted keeps its data; `model` becomes a copy without.
        """
        self._compute_from_data()
        self._move_to(self._model._with_problem(self._problem.without_data()))

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the results, leaving any old file whole if saving fails.

        Parameters
        ----------
        fname : path or binary file
            Where to write.
        remove_data : bool
            Leave the data out of the file. These results keep theirs.
        """
        check_option("remove_data", remove_data, (True, False))
        self._compute_from_data()
        saved = self._copy() if remove_data else self
        if remove_data:
            saved.remove_data()
        files.save(saved, fname)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Load saved results. The file is a pickle: load only one that you trust."""
        return files.load(fname, cls)

    def __reduce__(self) -> tuple[Any, ...]:
        self._compute_from_data()
        return files.reduce({**self._model._state(), **self._state()})

    def _compute_from_data(self) -> None:
        """Compute, while there are data, all that the summary needs."""
        record = for_summary(self._record)
        self._record = replace(record, covariance=record.covariance.compact())

    def _move_to(self, model: Any) -> None:
        self.model = self._model = model
        self._record = replace(self._record, problem=model._problem)

    def _copy(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def _state(self) -> State:
        raise NotImplementedError

    def _fit_state(self, plain_class: type) -> State:
        """What a user's subclass of `plain_class` adds to it is saved too."""
        return {
            **self._record.state(),
            "homogeneity": self._homogeneity and self._homogeneity._state(),
            "additions": self._problem.packer.public_additions(self, plain_class),
        }

    @classmethod
    def _from_state(cls, state: State, model: Any) -> Self:
        saved = state["results"]
        record = FitRecord.from_state(saved, model._problem)
        return cls(model, record)._completed_by(saved)

    def _completed_by(self, saved: State) -> Self:
        if saved["homogeneity"] is not None:
            self._homogeneity = ChiSquareTest._from_state(saved["homogeneity"])
        return with_additions(self, saved["additions"])
