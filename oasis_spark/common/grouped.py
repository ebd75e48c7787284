"""Sums and products of columns, on NumPy arrays."""

from typing import Any

import numpy as np
from scipy import sparse

from oasis_spark.common.arrays import Floats, Ints


def row_products(left: Floats, right: Floats) -> Floats:
    """Multiply each column of `left` by each of `right`, with the columns of `right` running faster."""
    return np.einsum("ij,ik->ijk", left, right).reshape(len(left), left.shape[1] * right.shape[1])


def sums_by_index(index: Ints, columns: Floats, size: int) -> Floats:
    """Sum the rows by their index. Row k is the sum of the rows whose index is k. There are at least `size` rows."""
    rows, size = len(index), max(size, int(index.max()) + 1 if len(index) else 0)
    return sparse.csc_array((np.ones(rows), (index, np.arange(rows))), shape=(size, rows)) @ columns


def sums_by(number: Ints, values: Any, count: int) -> Floats:
    """Sum the values by their number.

    Entry k is the sum of the values whose number is k. With None for the values, it is how many there are.
    """
    return np.bincount(number, values, count).astype(float, copy=False)
