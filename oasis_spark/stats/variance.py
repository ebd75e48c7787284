"""Sampling errors, and the estimators of them. Each estimator has its equation and its source."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from oasis_spark.common.arrays import Floats, Ints

# ----------------------------------------------------------------------------------------------------------------------
# The sampling errors of some estimates, in a form that any contrast, ratio or interval can be taken from.
#
# Every variance estimator in this module is a sum of sandwiches, breadᵀ·meat·bread. The bread says how far each
# estimate moves with each source of error, and the meat is the covariance of those sources. So a linear function of the
# estimates has the same meats, and that function of each bread. For any one estimate:
#
#     added      the sum of the sandwiches that count toward its variance
#     overlap    the sum of those for error that `added` has counted twice
#     variance   max(added − overlap, added / 4)
#
# Only two-way clustering has an overlap. About half of `added` must then be left, so the floor acts only when the
# overlap is far off by chance. It is the one floor, and every standard error, p-value, interval and power goes through
# it.

_LEAST_LEFT = 0.25


def guarded_variance(added: Floats, overlap: Floats) -> Floats:
    return np.maximum(added - overlap, _LEAST_LEFT * np.maximum(added, 0.0))


@dataclass(frozen=True)
class Sandwich:
    bread: Floats  # the first axis runs over sources of error, and the others over the estimates
    meat: Floats | None = None  # (sources, sources). None for independent sources, each with a variance of 1

    def covariance(self, other: "Sandwich") -> Floats:
        """Return the covariance of each estimate with the other's, which has the same meat.

        Sources that either lacks do not move it.
        """
        sources = min(len(self.bread), len(other.bread))
        right = other.bread if self.meat is None else np.tensordot(self.meat, other.bread, 1)
        return np.sum(self.bread[:sources] * right[:sources], axis=0)


@dataclass(frozen=True)
class Errors:
    """They can be indexed, scaled and subtracted as the estimates themselves can."""

    # The bread for sources that other estimators meet too: each bucket, and then any error of the feedback curve.
    shared: Floats | None = None
    separate: tuple[Sandwich, ...] = ()
    overlap: tuple[Sandwich, ...] = ()

    @property
    def _added(self) -> tuple[Sandwich, ...]:
        return self.separate if self.shared is None else (Sandwich(self.shared), *self.separate)

    def _with_breads(self, breads: Iterable[Floats]) -> "Errors":
        """Return the same errors with other breads, which are given in the order of `_breads`."""
        each = iter(breads)
        return Errors(
            None if self.shared is None else next(each),
            tuple(Sandwich(next(each), part.meat) for part in self.separate),
            tuple(Sandwich(next(each), part.meat) for part in self.overlap),
        )

    @property
    def _breads(self) -> list[Floats]:
        return [part.bread for part in (*self._added, *self.overlap)]

    def __getitem__(self, index: Any) -> "Errors":
        index = index if isinstance(index, tuple) else (index,)
        return self._with_breads(bread[:, *index] for bread in self._breads)

    def __mul__(self, factor: Floats | float) -> "Errors":
        return self._with_breads(bread * factor for bread in self._breads)

    def __truediv__(self, divisor: Floats | float) -> "Errors":
        return self._with_breads(bread / divisor for bread in self._breads)

    def __sub__(self, other: "Errors") -> "Errors":
        """Return the errors of the difference between two estimates from the same fit, such as two arms' means."""
        return self._with_breads(ours - theirs for ours, theirs in zip(self._breads, other._breads, strict=True))

    def joined(self, other: "Errors") -> "Errors":
        """Return the errors of the sum of two fits' estimates.

        Unless both have shared sources, they must share no members.
        """
        overlap = self.overlap + other.overlap
        if self.shared is None or other.shared is None:
            return Errors(None, self._added + other._added, overlap)
        shared = np.zeros((max(len(self.shared), len(other.shared)), *self.shared.shape[1:]))
        shared[: len(self.shared)] += self.shared
        shared[: len(other.shared)] += other.shared
        return Errors(shared, self.separate + other.separate, overlap)

    @property
    def unshared_size(self) -> float:
        """Return about how large the errors are that come from no shared source."""
        return float(np.sqrt(np.nansum([part.covariance(part) for part in self.separate])))

    def widened_apart(self, factor: float) -> "Errors":
        """Multiply the errors that come from no shared source."""
        return replace(self, separate=(self * factor).separate)

    def moments(self, other: "Errors") -> tuple[Floats, Floats]:
        """Return `added` and `overlap` for the covariance with another estimate.

        That is from the same fit, or from the first that was joined.
        """

        def total(ours: tuple[Sandwich, ...], theirs: tuple[Sandwich, ...]) -> Floats:
            return np.sum([one.covariance(another) for one, another in zip(ours, theirs, strict=False)], axis=0)

        return total(self._added, other._added), total(self.overlap, other.overlap)

    def covariance(self, other: "Errors") -> Floats:
        added, overlap = self.moments(other)
        return added - overlap

    def variance(self) -> Floats:
        return guarded_variance(*self.moments(self))

    def standard_error(self) -> Floats:
        """Return the root of the variance.

        It is worked out near 1, since the square of a large error would overflow.
        """
        size = np.max([np.abs(bread).max(axis=0, initial=0.0) for bread in self._breads], axis=0)
        size = np.where(np.isfinite(size) & (size > 0), size, 1.0)
        return size * np.sqrt((self / size).variance())


# ----------------------------------------------------------------------------------------------------------------------
# What an estimator finds: each arm's mean, with its sampling error.


@dataclass(frozen=True)
class Means:
    value: Floats  # (arms, values)
    errors: Errors  # of each entry
    dof: Floats  # (arms,): degrees of freedom

    @property
    def by_bucket(self) -> bool:
        """Say whether the error is from the buckets, so that it can be compared with another such, bucket by bucket."""
        return self.errors.shared is not None

    def __add__(self, other: "Means") -> "Means":
        """Add an estimate that shares its buckets, or else shares no members."""
        return Means(self.value + other.value, self.errors.joined(other.errors), np.minimum(self.dof, other.dof))

    def __mul__(self, factor: float) -> "Means":
        return Means(self.value * factor, self.errors * factor, self.dof)

    def __sub__(self, other: "Means") -> "Means":
        return self + other * -1.0


# ----------------------------------------------------------------------------------------------------------------------
# Welch's variance of each arm's mean (Welch, 1947), with the member as the unit. For an arm of n members:
#
#     Cov(mean of Y, mean of Y′) = (Σ Y·Y′ / n − mean(Y)·mean(Y′)) / (n − 1)
#
# The arms are independent.

_ROUNDING = 1e-13  # of a mean square. A smaller variance is that of a constant column


def welch_errors(means: Floats, products: Floats, squares: Floats, counts: Floats) -> Errors:
    """Return the errors of the arms' means, as in Welch's test.

    Each argument has an entry for each arm. `products` are the Σ Y·Y′, and `squares` the Σ Y² before any CUPED.
    """
    covariances = []
    for mean, own_products, own_squares, n in zip(means, products, squares, counts, strict=True):
        covariance = (own_products / n - np.outer(mean, mean)) / (n - 1)
        varies = np.diag(covariance) > _ROUNDING * own_squares / n**2
        covariances.append(np.where(np.outer(varies, varies), covariance, 0.0))
    each_mean = np.eye(means.size).reshape(-1, *means.shape)
    return Errors(separate=(Sandwich(bread=each_mean, meat=block_diag(*covariances)),))


# ----------------------------------------------------------------------------------------------------------------------
# The delete-a-group jackknife (Kott, 2001), whose groups are the buckets.
#
# With θ_(k) for the estimate without bucket k, and G buckets:
#
#     Var = (G − 1) / G · Σ_k (θ_(k) − the mean of those)²
#
# A bucket holds whole clusters, so this allows for them. Unlike a sandwich, it also allows for the leverage of a few
# huge producers. An estimator works out all the θ_(k) at once, on the samples of `leave_one_out`.


def leave_one_out(by_bucket: Floats) -> Floats:
    """Return the jackknife's samples. Sample 0 is the sum over all buckets, and sample 1 + k leaves out bucket k."""
    total = by_bucket.sum(axis=0, keepdims=True)
    return np.concatenate([total, total - by_bucket])


def jackknife_variance(estimates: Floats) -> Floats:
    """Return the variance of each entry, from estimates on the samples of `leave_one_out`."""
    return np.asarray((len(estimates) - 2) * np.var(estimates[1:], axis=0))


def z_scores(estimates: Floats) -> Floats:
    """Return each sample's estimate over the jackknife's standard error. What varies only by rounding has a z of 0."""
    error = np.sqrt(jackknife_variance(estimates))
    return estimates / np.where(error > 1e-10, error, np.inf)


def jackknife_errors(estimates: Floats) -> Errors:
    """Return the errors of estimates on the samples of `leave_one_out`."""
    moves = estimates[1:] - estimates[0]
    return Errors(shared=(moves - moves.mean(axis=0)) * np.sqrt(1 - 1 / len(moves)))


def jackknife(estimates: Floats, counts: Floats) -> Means:
    """Return each arm's means with the jackknife's errors.

    `estimates` are on the samples of `leave_one_out`, and `counts` is each bucket's number of members in each arm.
    """
    return Means(estimates[0], jackknife_errors(estimates), (counts > 0).sum(axis=0) - 1.0)


# ----------------------------------------------------------------------------------------------------------------------
# The bootstrap over buckets (Efron and Tibshirani, 1993).
#
# A draw picks G of an arm's G buckets, with replacement. With θ_b for the estimate in draw b, and B draws:
#
#     Var = G / (G − 1) · Σ_b (θ_b − the mean of those)² / (B − 1)
#
# The first factor undoes the bootstrap's shrinkage of a variance, which matters where there are few clusters.


def bootstrap_picks(buckets: int, draws: int, rng: np.random.Generator) -> Floats:
    """Draw how often each bucket is picked. Row 0 picks each once, and so gives the estimate itself."""
    return np.vstack([np.ones(buckets), rng.multinomial(buckets, np.full(buckets, 1 / buckets), draws)])


def bootstrap(estimates: Floats, buckets: Ints) -> Means:
    """Return each arm's means with the bootstrap's errors.

    `estimates` are on the rows of `bootstrap_picks`, and `buckets` is each arm's number of buckets.
    """
    resampled, draws = estimates[1:], len(estimates) - 1
    with np.errstate(divide="ignore", invalid="ignore"):
        bread = (resampled - resampled.mean(axis=0)) * np.sqrt(buckets / (buckets - 1) / (draws - 1))[:, None]
    return Means(estimates[0], Errors(separate=(Sandwich(bread),)), np.minimum(buckets, draws) - 1.0)
