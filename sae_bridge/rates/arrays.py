"""Array types, and the two operations that all of this folder leans on."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

# NumPy's own annotations call a weighted bincount integer, so the element type is left open.
Floats = NDArray[Any]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]
Rows = Ints | slice


def divide(top: Floats | float, bottom: Floats, otherwise: float = 0.0) -> Floats:
    """top / bottom, and `otherwise` where the bottom is zero."""
    quotient = np.full(np.broadcast_shapes(np.shape(top), np.shape(bottom)), otherwise)
    return np.divide(top, bottom, out=quotient, where=bottom != 0)


def pairs(first: Ints, second: Ints) -> tuple[Ints, Ints, Ints]:
    """Number the distinct pairs of codes: each row's number, then each pair's two codes."""
    span = int(second.max(initial=0)) + 1
    key = first * span + second
    size = (int(first.max(initial=0)) + 1) * span
    if size > 4 * len(key):
        number, distinct = pd.factorize(key)
    else:
        present = np.zeros(size, bool)
        present[key] = True
        number, distinct = (np.cumsum(present) - 1)[key], np.flatnonzero(present)
    return number, *np.divmod(distinct, span)
