"""Compiled twins of the hottest array code, for large jobs.

Each has a NumPy version, which small jobs use and the tests compare it with. Only
this module may be imported before it is needed, as the others load numba.
"""

import os

# The sizes at which the time saved is about that of loading the compiler.
LEAST_RECTANGLES = 2**15  # in one pass over the terms
LEAST_INTERVALS = 2**19  # likewise, of ordinal margins
LEAST_NUMBERS = 2**21  # in an array of scores
LEAST_ROWS = 5000  # of one series or field that is drawn many times


def is_worthwhile(size: int, least: int) -> bool:
    """Only the size decides, so a job takes the same path every time."""
    return size >= least and os.environ.get("NUMBA_DISABLE_JIT", "0") in ("", "0")
