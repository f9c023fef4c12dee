"""The one term that has each independent group's whole likelihood."""

from collections.abc import Iterator
from dataclasses import dataclass

from .._data.groups import RowGroups
from .._typing import Array
from .base import JOINT
from .classes import RowDesign, TermClass


@dataclass(frozen=True)
class JointDesign(RowDesign):
    """Its members are the groups' first rows."""

    def kind(self, term_class: TermClass) -> str:
        return JOINT

    def name(self, term_class: TermClass, groups: RowGroups) -> str:
        return "whole groups" if groups.has_replicates else "all rows"

    def _in_parts(self, groups: RowGroups) -> Iterator[tuple[TermClass, Array, Array]]:
        yield TermClass(0, 0, 0, 0), groups.starts, groups.starts
