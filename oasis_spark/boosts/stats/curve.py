"""The feedback that an edge is expected to deliver, under each ranker and under a boost.

With p for the probability that was served, p_k for that under arm k, and a for the arm that ranks for the consumer:

    log E[feedback] = s(log p) + x·b + w_a·c_a + u·d

    s     a spline, which is a power of p that may bend
    x     the same spline's terms in every p_k, the logs of both degrees and of the strength, and 1
    w_a   1, the logs of both degrees, log p_0 and log p_a. The control has no such terms
    u     the rise and the fall of log p from log p_a, each by itself and times log p_0 and the log of the producer's
          degree, and the square of the rise

x holds every arm's probability, so the other terms are learnt only from what was served, and that was randomised.

A boost and a change of ranker need terms of their own, because equal changes of p do not bring equal feedback. A boost
moves one item past rivals that stay put, while a ranker moves the rivals too, and only some of them are in any request.
But w and u add noise, so they are kept only where the feedback clearly shows them.
"""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from oasis_spark.boosts.stats.regression import TERMS, Spline, poisson_regression
from oasis_spark.common.arrays import Flags, Floats, Ints

_PLAIN, _OF_RANKER, _OF_BOOST = 4, 5, 7  # how many terms x has beside its splines, and how many w and u have
_SLIGHT_PULL, _PULL = 0.01, 25.0  # ridge penalties, in edges. The heavier is on w and u, which can repeat s
_CLEARLY = 1e-3  # the p-value below which w and u are kept
_EXACT = 1e-4  # added to their errors in that test, for feedback that has no noise at all
EDGES_AT_ONCE = 20_000  # so that their terms stay in the processor's cache
_NUDGE = 1.25  # the boost at which a curve's steepness is measured
# Above this steepness, a producer's feedback comes in lumps from a few edges, and the log cannot tell which. A metric
# that levels off then depends on how lumpy it is, and not only on the total that the curve expects.
STEEP = 2.0


def _term_counts(arms: int) -> tuple[int, int]:
    """Return how many terms s and x have, and how many w and u have."""
    return TERMS * (1 + arms) + _PLAIN, _OF_RANKER * (arms - 1) + _OF_BOOST


def direction_count(arms: int) -> int:
    """Return in how many independent directions a curve's error is followed. That is enough for s, w and u."""
    return TERMS + _term_counts(arms)[1]


def curve_sample_size(members: float, copies: int, chosen: int | None) -> float:
    """Return how many of an arm's edges its curve is fitted on.

    Unless it is chosen, that grows with the members until the driver is full.

    `copies` is how many times that many rows the driver must hold: one for each arm and run.
    """
    return chosen or min(max(members, 100_000), 2_000_000 / copies)


@dataclass(frozen=True)
class EdgeRows:
    """Outgoing edges of one arm's members. The last axis of every array runs over edges."""

    p: Floats  # (arms, edges): the probability under each arm
    served: Floats
    consumer_arm: Ints  # NO_ARM outside the arms
    same_cluster: Flags
    producer_degree: Floats
    consumer_degree: Floats
    strength: Floats

    @classmethod
    def none(cls, arms: int) -> Self:
        numbers = np.zeros(0)
        return cls(np.zeros((arms, 0)), numbers, np.zeros(0, int), np.zeros(0, bool), numbers, numbers, numbers)

    def __getitem__(self, index: Any) -> "EdgeRows":
        return EdgeRows(*(getattr(self, field.name)[..., index] for field in fields(self)))


class Terms(NamedTuple):
    """The terms of some edges, over which the last axis of every array runs."""

    served: Floats  # of s, at p
    shared: Floats  # x
    of_rankers: Floats  # w, with the shape (treatments, _OF_RANKER, edges)
    of_boost: Floats  # u
    ranker: Ints  # a

    def as_regressors(self) -> Floats:
        """Return a row for each coefficient."""
        own = [each * (self.ranker == arm) for arm, each in enumerate(self.of_rankers, 1)]
        return np.vstack([self.served, self.shared, *own, self.of_boost])

    def exponents(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return the sum of the terms as served, and under each arm with no boost.

        The coefficients are one vector, or else have a column for each edge.
        """

        def weighted(weights: Floats, terms: Floats) -> Floats:
            return weights @ terms if weights.ndim == 1 else np.einsum("ce,ce->e", weights, terms)

        sizes = [TERMS, len(self.shared), *[_OF_RANKER] * len(self.of_rankers)]
        shape, shared, *of_rankers, of_boost = np.split(coefficients, np.cumsum(sizes))
        level = weighted(shared, self.shared)
        levels = np.array([level, *(level + each for each in map(weighted, of_rankers, self.of_rankers))])
        shapes = [weighted(shape, self.shared[TERMS * arm : TERMS * (arm + 1)]) for arm in range(len(levels))]
        as_served = levels[self.ranker, np.arange(len(level))] + weighted(shape, self.served)
        return as_served + weighted(of_boost, self.of_boost), levels + shapes


@dataclass(frozen=True)
class Curve:
    spline: Spline
    floor: float  # smaller probabilities count as this, since they can be 0
    centre: Floats  # the mean logs of both degrees and of the strength
    coefficients: Floats  # in the order of `Terms.as_regressors`
    ceiling: float  # on the exponent, against wild extrapolation
    errors: Floats  # (coefficients, directions): times its transpose, the coefficients' covariance
    steepness: float  # the power of a small boost by which feedback grows

    def terms(self, rows: EdgeRows) -> Terms:
        served, *by_arm = (self.spline.terms(np.log(np.maximum(p, self.floor))) for p in [rows.served, *rows.p])
        log_p, ranker = np.array([each[0] for each in by_arm]), np.maximum(rows.consumer_arm, 0)
        plain, one = _plain_logs(rows) - self.centre[:, None], np.ones(len(ranker))
        change = served[0] - log_p[ranker, np.arange(len(ranker))]
        rise, fall = np.maximum(change, 0), np.minimum(change, 0)
        return Terms(
            served=served,
            shared=np.vstack([*by_arm, plain, one]),
            of_rankers=np.array([[one, plain[0], plain[1], log_p[0], own] for own in log_p[1:]]),
            of_boost=np.array([*(move * by for move in (rise, fall) for by in (one, log_p[0], plain[0])), rise**2]),
            ranker=ranker,
        )

    def expected(self, rows: EdgeRows, terms: Terms) -> tuple[Floats, Floats]:
        """Return the expected feedback as served, with the shape (edges,), and under each arm, (arms, edges)."""
        served, by_arm = (np.exp(np.minimum(each, self.ceiling)) for each in terms.exponents(self.coefficients))
        return served * (rows.served > 0), by_arm * (rows.p > 0)

    def relative_changes(self, terms: Terms, arm: int, direction: Ints) -> tuple[Floats, Floats]:
        """Return the change in log feedback, as served and under the arm, over one standard error."""
        served, by_arm = terms.exponents(self.errors.take(direction, axis=1))
        return served, by_arm[arm]

    def _measure_steepness(self, rows: EdgeRows) -> float:
        plain = replace(rows, consumer_arm=np.zeros_like(rows.consumer_arm))
        nudged = [replace(plain, served=rows.p[0] * boost) for boost in (_NUDGE, 1 / _NUDGE)]
        more, less = (self.expected(each, self.terms(each))[0].sum() for each in nudged)
        return float(np.log(more / less) / np.log(_NUDGE**2)) if less > 0 else 0.0

    @classmethod
    def fit(cls, rows: EdgeRows, pair: Ints, weight: Floats, feedback: Floats) -> Self | None:
        """Fit the curve by Poisson regression, or return None if there is no feedback to learn from.

        An edge has a row for each run. `pair` numbers the edges, `weight` is the run's share of the days, and
        `feedback` repeats the edge's total over all runs, which is fitted as the weighted sum of its rows.
        """
        shown = np.flatnonzero((rows.served > 0) & (weight > 0))
        shown = shown[np.argsort(pair[shown], kind="stable")]
        rows, weight, starts = rows[shown], weight[shown], np.unique(pair[shown], return_index=True)[1]
        observed = feedback[shown][starts]
        if not observed.any():
            return None
        scale, log_p, nothing = observed.mean(), np.log(rows.served), np.empty(0)
        floor = float(np.exp(np.quantile(log_p, 0.001))) / 100
        blank = cls(Spline.over(log_p), floor, _plain_logs(rows).mean(axis=1), nothing, 0.0, nothing, 0.0)

        common, further = _term_counts(len(rows.p))
        x = np.empty((common + further, len(shown)))
        for start in range(0, len(shown), EDGES_AT_ONCE):
            some = slice(start, start + EDGES_AT_ONCE)
            x[:, some] = blank.terms(rows[some]).as_regressors()
        beta, errors = _regress(x, common, starts, weight, observed / scale)
        ceiling = float((beta @ x).max() + np.log(scale) + 5)
        beta[common - 1] += np.log(scale)  # the intercept
        curve = replace(blank, coefficients=beta, ceiling=ceiling, errors=errors)
        return replace(curve, steepness=curve._measure_steepness(rows[:: 1 + len(shown) // EDGES_AT_ONCE]))


def _regress(x: Floats, common: int, starts: Ints, weight: Floats, observed: Floats) -> tuple[Floats, Floats]:
    """Fit the first `common` terms, and add the others if a Wald test calls for them. Otherwise they get 0.

    Returns the coefficients and their errors, as in `Curve`. With all the terms, the errors leave out what x's
    coefficients do by themselves. That moves an edge's feedback as served and under every arm alike.
    """
    place, further = np.arange(len(x)), len(x) - common
    prior = np.where(place == 0, 1.0, 0.0)  # feedback in proportion to p
    ridge = np.where(place < common, _SLIGHT_PULL, _PULL)
    fit = partial(poisson_regression, starts=starts, weight=weight, observed=observed)
    plain, plain_covariance = fit(x[:common], prior=prior[:common], ridge=ridge[:common], start=np.zeros(common))
    plain = np.pad(plain, (0, further))
    beta, covariance = fit(x, prior=prior, ridge=ridge, start=plain)
    of_further = covariance[common:, common:] + _EXACT**2 * np.eye(further)
    if special.chdtrc(further, beta[common:] @ np.linalg.solve(of_further, beta[common:])) >= _CLEARLY:
        return plain, np.pad(_root(plain_covariance), [(0, further), (0, TERMS + further - common)])
    own = np.r_[:TERMS, common : len(x)]
    return beta, covariance[:, own] @ np.linalg.pinv(_root(covariance[np.ix_(own, own)]), 1e-6, hermitian=True)


def _root(covariance: Floats) -> Floats:
    variances, axes = np.linalg.eigh(covariance)
    return np.asarray(axes * np.sqrt(variances.clip(0)) @ axes.T)


def _plain_logs(rows: EdgeRows) -> Floats:
    return np.log([rows.producer_degree, rows.consumer_degree, np.maximum(rows.strength, 1e-12)])


def are_too_steep(curves: list[Curve | None]) -> bool:
    """Say whether the arms' curves are so steep that `dose` must work from observed feedback."""
    found = [curve.steepness for curve in curves if curve]
    return bool(found) and float(np.mean(found)) > STEEP
