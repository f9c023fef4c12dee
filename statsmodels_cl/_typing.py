"""Type aliases."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Rows: TypeAlias = slice | Array
State: TypeAlias = dict[str, Any]  # plain data, whose keys are the saved format
