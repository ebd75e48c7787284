"""Each arm's mean with its uncertainty, and the plain estimators `classic` and `unadjusted`."""

from dataclasses import dataclass

import numpy as np

from oasis_spark.arrays import Floats
from oasis_spark.inference.members import Layout

MEASURED, SHADOW = 0, 1


@dataclass(frozen=True)
class Means:
    """Any linear combination of the means has the variance Σ (the same combination of `spread`)² over its rows."""

    value: Floats  # (arms, values)
    spread: Floats  # (rows, arms, values)
    freedom: Floats  # (arms,): degrees of freedom
    by_bucket: bool = False  # the first rows are the buckets, so two such estimates can be subtracted row by row

    def __sub__(self, other: "Means") -> "Means":
        """The difference from an estimate that shares its buckets, or else shares no members."""
        paired = self.by_bucket and other.by_bucket
        start = 0 if paired else len(self.spread)
        spread = np.zeros((max(len(self.spread), start + len(other.spread)), *self.spread.shape[1:]))
        spread[: len(self.spread)] = self.spread
        spread[start : start + len(other.spread)] -= other.spread
        return Means(self.value - other.value, spread, np.minimum(self.freedom, other.freedom), paired)


def leave_one_out(by_bucket: Floats) -> Floats:
    """Row 0 is the sum over all buckets, and row 1 + k leaves out bucket k."""
    total = by_bucket.sum(axis=0, keepdims=True)
    return np.concatenate([total, total - by_bucket])


def jackknife(estimates: Floats, counts: Floats) -> Means:
    """From estimates on the rows of `leave_one_out`, and each bucket's number of members in each arm."""
    moves = estimates[1:] - estimates[0]
    spread = (moves - moves.mean(axis=0)) * np.sqrt(1 - 1 / len(moves))
    return Means(estimates[0], spread, (counts > 0).sum(axis=0) - 1.0, by_bucket=True)


def covariate_slopes(total: Floats, layout: Layout) -> Floats:
    """CUPED's θ, shape (covariates, values), from the cross products of all the members compared."""
    x, n = layout.covariates, total[0, 0]
    centred = total[x] - np.outer(total[0, x], total[0]) / n
    return np.linalg.pinv(centred[:, x], rcond=1e-10, hermitian=True) @ centred[:, layout.width :]


def plain_by_bucket(cross: Floats, layout: Layout, role: int) -> Means:
    """One role's means, with the bucket as the unit. `cross` is (buckets, cells, width, width + values)."""
    cells = cross[:, role::2]
    theta = covariate_slopes(cells.sum(axis=(0, 1)), layout)
    sums = leave_one_out(cells[:, :, 0])
    with np.errstate(invalid="ignore", divide="ignore"):
        means = sums / sums[..., :1]
        pooled = sums.sum(axis=1, keepdims=True) / sums[..., :1].sum(axis=1, keepdims=True)
    return jackknife(means[..., layout.width :] - (means - pooled)[..., layout.covariates] @ theta, cells[:, :, 0, 0])


def plain_by_member(cross: Floats, squares: Floats, layout: Layout, role: int) -> Means:
    """The same means with the member as the unit: Welch's test, exactly."""
    cells = cross[:, role::2].sum(axis=0)
    x, y = layout.covariates, slice(layout.width, None)
    theta = covariate_slopes(cells.sum(axis=0), layout)
    counts = cells[:, 0, 0]
    pooled = cells[:, 0, x].sum(axis=0) / counts.sum()
    arms, values = len(cells), theta.shape[1]
    value, spread = np.empty((arms, values)), np.zeros((arms, values, arms, values))
    for arm, (cell, n) in enumerate(zip(cells, counts, strict=True)):
        mean = (cell[0, y] - cell[0, x] @ theta) / n
        mixed = theta.T @ cell[x, y]
        products = squares[2 * arm + role] - mixed - mixed.T + theta.T @ cell[np.ix_(x, x)] @ theta
        covariance = (products / n - np.outer(mean, mean)) / (n - 1)
        # Through the correlations, so that a constant column keeps a variance of exactly 0.
        variance = np.diag(covariance)
        error = np.sqrt(np.where(variance > 1e-13 * np.diag(squares[2 * arm + role]) / n**2, variance, 0.0))
        safe = np.where(error > 0, error, np.inf)
        roots, vectors = np.linalg.eigh(covariance / np.outer(safe, safe))
        value[arm] = mean + pooled @ theta
        spread[arm, :, arm] = np.sqrt(roots.clip(0))[:, None] * vectors.T * error
    return Means(value, spread.reshape(-1, arms, values), counts - 1)
