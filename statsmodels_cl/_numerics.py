"""What counts as zero, in a number and in a matrix."""

import numpy as np
from numpy.typing import NDArray

# A share of information or variance below this is none. It lies far above rounding
# error, so that every processor takes the same branch.
NEGLIGIBLE_SHARE = 1e-10


def scaled_pinv(matrices: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return pseudo-inverses, found at a unit diagonal so that units do not matter."""
    if not matrices.size:
        return matrices
    diagonal = np.abs(np.diagonal(matrices, axis1=-2, axis2=-1))
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    outer = scale[..., :, None] * scale[..., None, :]
    return np.linalg.pinv(matrices * outer, 1e-14, hermitian=True) * outer
