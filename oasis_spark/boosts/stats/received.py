"""What each producer received, and how a launch would shift it.

This is the raw material of `dose` on observed feedback.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from oasis_spark.common.arrays import BUCKETS, Flags, Floats, Ints
from oasis_spark.common.grouped import row_products, sums_by, sums_by_index
from oasis_spark.groups.cells import ELSEWHERE, POOL, SHADOW, arm_served, cell_count

# ----------------------------------------------------------------------------------------------------------------------
# The consumers who get each arm's ranking with no boosts, and their share s_r of all consumers.


def unboosted_arms(cell: Ints, arms: int) -> Flags:
    """Mark the arm whose ranking each member gets untouched, with shape (n, arms).

    The pool gets none, and nor does anyone whom another experiment of the layer may have.
    """
    served, is_plain = arm_served(cell), (cell != POOL) & (cell != ELSEWHERE)
    return np.column_stack([(served == arm) & is_plain for arm in range(arms)])


@dataclass(frozen=True)
class Audience:
    """How many known consumers each bucket has. The shares s_r come from these counts."""

    everyone: Floats  # (BUCKETS,)
    unboosted: Floats  # (BUCKETS, arms)

    @classmethod
    def counted(cls, bucket: Ints, cell: Ints, members: Floats, arms: int) -> Self:
        by_arm = [np.bincount(bucket, members * mine, BUCKETS) for mine in unboosted_arms(cell, arms).T]
        return cls(sums_by(bucket, members, BUCKETS), np.column_stack(by_arm))

    @classmethod
    def nominal(cls, boundaries: Sequence[float], pool_width: float, layer_width: float = 1.0) -> Self:
        """Return the shares in the settings, for when the known consumers were listed after the treatment began."""
        shares = np.diff([0, *boundaries[SHADOW]])
        shares[0] = layer_width - shares[1:].sum() - pool_width
        return cls(np.ones(BUCKETS), np.tile(shares, (BUCKETS, 1)))

    def shares_outside(self, bucket: Ints) -> Floats:
        """Return s_r as a producer in this bucket sees it, since its own cluster is no part of its random audience."""
        others = np.maximum(self.everyone.sum() - self.everyone, 1)[:, None]
        return ((self.unboosted.sum(axis=0) - self.unboosted) / others).take(bucket, axis=0)

    def surplus(self) -> Floats:
        """Return each bucket's part in the relative error of s_r, with shape (BUCKETS, arms)."""
        unboosted = self.unboosted / np.maximum(self.unboosted.sum(axis=0), 1e-300)
        return unboosted - (self.everyone / max(self.everyone.sum(), 1))[:, None]


# ----------------------------------------------------------------------------------------------------------------------
# The basis H, whose terms a response to observed feedback is fitted on.
#
# With z for a producer's feedback over its scale:
#
#     H(z) = [log(1 + z), z > 0, log(1 + z / 10), z / 100]

FEEDBACK_TERMS = 4


LOG_TERM, ANY_TERM = 0, 1


def feedback_scale(log_sum: float, count: float) -> float:
    """Return the geometric mean of the pairs' positive feedback, so that no result depends on the feedback's units."""
    return float(np.exp(log_sum / count)) if count else 1.0


def feedback_basis(total: Floats, scale: float) -> Floats:
    """Return H, with shape (n, FEEDBACK_TERMS): two logarithms, whether there was any feedback, and the feedback
    itself.
    """
    scaled = total / scale
    return np.column_stack([np.log1p(scaled), scaled > 0, np.log1p(scaled / 10), scaled / 100])


def moderated(terms: Floats, moderators: Floats) -> Floats:
    """Return the terms of H, and then the first of them times each moderator.

    The last axis of both runs over columns.
    """
    return np.concatenate([terms, terms[..., [LOG_TERM]] * moderators], axis=-1)


# ----------------------------------------------------------------------------------------------------------------------
# What each consumer's feedback adds to a producer's total: the raw material of `dose` on observed feedback.
#
# Producer i got z_ij from consumer j, and Z_i in all. For a basis H of totals, j's marginal value is
#
#     Δ_ij = H(Z_i) − H(Z_i − z_ij)
#
# The consumers who were served arm r with no boosts are a random share s_r of everyone. With w_jr = 1 / s_r − 1 for
# them and −1 for all others, Σ_j w_jr·Δ_ij is an unbiased reading of the first-order change in E[H(Z_i)] if everyone
# had arm r. It needs no score and no model of feedback, so it holds on pairs that no design knew.


@dataclass(frozen=True)
class FeedbackPairs:
    """Every pair that has positive feedback of some kind, for some whole producers."""

    producer: Ints  # numbered from 0
    feedback: Floats  # (pairs, kinds)
    producer_arm: Ints
    producer_bucket: Ints
    consumer_cell: Ints
    consumer_bucket: Ints
    fixed: Flags  # the consumer's arm was not drawn apart from the producer's, so its weights are 0

    def __getitem__(self, index: Any) -> "FeedbackPairs":
        return FeedbackPairs(*(getattr(self, field.name)[index] for field in fields(self)))


@dataclass(frozen=True)
class Received:
    """One kind of feedback, with a row for each producer."""

    total: Floats  # Z
    givers: Floats  # how many consumers gave any
    marginal: Floats  # Σ_j Δ_ij, for the first term of H
    first_order: Floats  # (n, arms × FEEDBACK_TERMS): Σ_j w_jr·Δ_ij
    mean_weight: Floats  # (n, arms): the mean of w_jr, by feedback. It reads δ_r, the relative change in Z at launch
    pair_weight: Floats  # (n, arms): the mean of w_jr·w_lr over j ≠ l, likewise. It reads δ_r²

    def __getitem__(self, index: Any) -> "Received":
        return Received(*(getattr(self, field.name)[index] for field in fields(self)))


@dataclass(frozen=True)
class Weighting:
    """All that is needed to weigh a pair."""

    audience: Audience
    scales: list[float]  # of each kind of feedback
    own_arm_only: bool  # a cluster's own consumers never have another arm, so its members speak only for their own

    @property
    def arms(self) -> int:
        return self.audience.unboosted.shape[1]

    def weights(self, pairs: FeedbackPairs) -> tuple[Floats, Flags]:
        """Return w, with shape (pairs, arms), and where a pair counts at all."""
        counts = np.broadcast_to(~pairs.fixed[:, None], (len(pairs.fixed), self.arms))
        if self.own_arm_only:
            counts = counts & (pairs.producer_arm[:, None] == np.arange(self.arms))
        shares = np.maximum(self.audience.shares_outside(pairs.producer_bucket), 1e-6)
        return (unboosted_arms(pairs.consumer_cell, self.arms) / shares - 1) * counts, counts

    def marginals(self, pairs: FeedbackPairs, producers: int, kind: int) -> Floats:
        """Return Δ, with shape (pairs, FEEDBACK_TERMS)."""
        feedback, scale = pairs.feedback[:, kind], self.scales[kind]
        total = sums_by(pairs.producer, feedback, producers)
        without = np.maximum(total[pairs.producer] - feedback, 0)
        return feedback_basis(total, scale).take(pairs.producer, axis=0) - feedback_basis(without, scale)

    def received(self, pairs: FeedbackPairs, producers: int) -> tuple[Received, ...]:
        """Return what the producers received, for each kind of feedback."""
        return tuple(self._received(pairs, producers, kind) for kind in range(len(self.scales)))

    def _received(self, pairs: FeedbackPairs, producers: int, kind: int) -> Received:
        pairs = pairs[pairs.feedback[:, kind] > 0]
        feedback, weights, marginals = (
            pairs.feedback[:, kind],
            self.weights(pairs)[0],
            self.marginals(pairs, producers, kind),
        )

        def by_producer(columns: Floats) -> Floats:
            return sums_by_index(pairs.producer, columns, producers)

        total, givers, marginal = by_producer(np.c_[feedback, np.ones(len(weights)), marginals[:, LOG_TERM]]).T
        share = (feedback / total[pairs.producer])[:, None]
        mean_weight, distinct_pairs = by_producer(weights * share), 1 - by_producer(share**2)
        products = mean_weight**2 - by_producer((weights * share) ** 2)
        has_pairs = (givers[:, None] > 1) & (distinct_pairs > 1e-9)
        pair_weight = np.divide(products, distinct_pairs, out=np.zeros_like(products), where=has_pairs)
        first_order = by_producer(row_products(weights, marginals))
        return Received(total, givers, marginal, first_order, mean_weight, pair_weight)


# ----------------------------------------------------------------------------------------------------------------------
# A producer's shift: the change in its expected H(feedback) if everyone had arm r, and its behaviour stayed as it is.
#
# With Z for its feedback, and the first-order term of `marginals`:
#
#     shift_r = Σ_j w_jr·Δ_ij + D₂·c(δ_r) + (2·D₂ + D₃)·(c(δ_r) − δ_r² / (2 + 2·δ_r))
#
#     c(δ) = δ − log(1 + δ)
#
# δ_r is the relative change in Z. D₂ and D₃ are the second and third differences of H, summed over the ordered pairs
# and triples of the producer's consumers. The last two terms agree with Taylor's series to third order, and are exact
# for log Z and for 1 / Z. A producer's own readings of δ and δ² are unbiased but noisy. So δ is fitted on similar
# producers, and the readings enter only through a second-order expansion of the first c around that fit.

_FITTED_CHANGE = (-0.5, 4.0)  # the range of the point of expansion. Nearer to −1, c″ would magnify the noise


def differences(received: Received, scale: float, order: int) -> Floats:
    """Return D of that order, as if a producer's k givers had given alike. The shape is (members, FEEDBACK_TERMS).

    That is exact for whether it got any feedback.
    """
    k = np.maximum(received.givers, order)
    steps = [feedback_basis(received.total * (k - less) / k, scale) for less in range(order, -1, -1)]
    arrangements = np.prod([received.givers - less for less in range(order)], axis=0)
    return arrangements[:, None] * np.diff(steps, order, axis=0)[0]


@dataclass(frozen=True)
class ShiftReader:
    """Works out how a launch would shift what each producer gets, for one kind of feedback."""

    scale: float
    change_slopes: Floats  # (cells, predictors, arms): of δ_r

    @classmethod
    def fit(cls, received: Received, cell: Ints, predictors: Floats, scale: float, arms: int) -> Self:
        """Fit δ_r(x) in each cell, by solving E[Σ w·Δ − δ_r(x)·Σ Δ | x] = 0."""
        slopes = []
        for each in range(cell_count(arms)):
            x, mine = predictors[cell == each], received[cell == each]
            gram = (x * mine.marginal[:, None]).T @ x
            moments = x.T @ mine.first_order[:, LOG_TERM::FEEDBACK_TERMS]
            slopes.append(np.linalg.pinv(gram, rcond=1e-10, hermitian=True) @ moments)
        return cls(scale, np.array(slopes))

    def __call__(self, received: Received, cell: Ints, predictors: Floats) -> Floats:
        """Return how a launch of each arm would shift each member's H, with shape (members, arms, FEEDBACK_TERMS)."""
        delta = np.einsum("mp,mpa->ma", predictors, self.change_slopes[cell]).clip(*_FITTED_CHANGE)
        deviation = received.mean_weight - delta
        squared_deviation = received.pair_weight - 2 * delta * received.mean_weight + delta**2
        fitted = delta - np.log1p(delta)
        own = fitted + delta / (1 + delta) * deviation + squared_deviation / (2 * (1 + delta) ** 2)
        second, third = (differences(received, self.scale, order)[:, None] for order in (2, 3))
        return (
            received.first_order.reshape(*delta.shape, FEEDBACK_TERMS)
            + second * own[..., None]
            + (2 * second + third) * (fitted - delta**2 / (2 + 2 * delta))[..., None]
        )
