"""Least squares from cross products, on many samples at once.

A matrix of cross products, or Gram matrix, holds Σ column × column for each pair of columns. The first axis of every
array runs over samples, such as a jackknife's. Sample 0 is the whole one, and decides which columns are redundant.
"""

import numpy as np

from oasis_spark.common.arrays import Floats, Ints


def independent(gram: Floats, columns: Ints, floor: float) -> Ints:
    """Those of `columns`, in order, that the earlier ones do not already span."""
    left = gram[np.ix_(columns, columns)].copy()
    own = np.diag(left).copy()
    kept = []
    for k in range(len(columns)):
        if left[k, k] > max(1e-8 * own[k], floor):
            kept.append(k)
            left -= np.outer(left[k], left[k]) / left[k, k]
    return columns[kept]


def solve(grams: Floats, right: Floats) -> Floats:
    """The normal equations of each sample."""
    # Leaving out a bucket can empty a column. The tiny ridge then gives it a coefficient of 0.
    ridge = 1e-12 * np.diag(np.maximum(np.abs(np.diag(grams[0])), 1e-200))
    # With one axis fewer than the grams, NumPy before 2 would take `right` for a vector for each sample.
    right = right[None] if right.ndim < grams.ndim else right
    return np.asarray(np.linalg.solve(grams + ridge, right), dtype=np.float64)


def partial_out(gram: Floats, columns: Ints) -> Floats:
    """The cross products of what least squares on `columns` leaves of every column."""
    if not len(columns):
        return gram
    return gram - gram[:, :, columns] @ solve(block(gram, columns, columns), gram[:, columns])


def block(cross: Floats, rows: Ints, columns: Ints) -> Floats:
    """The cross products of some columns with some others."""
    return cross[..., rows[:, None], columns]
