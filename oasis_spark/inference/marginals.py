"""What each consumer's feedback adds to a producer's total: the raw material of `dose` on observed feedback.

Producer i got z_ij from consumer j, and Z_i in all. For a basis H of totals, j's marginal value is

    Δ_ij = H(Z_i) − H(Z_i − z_ij)

The consumers who were served arm r with no boosts are a random share s_r of everyone. With w_jr = 1 / s_r − 1 for
them and −1 for all others, Σ_j w_jr·Δ_ij is an unbiased reading of the first-order change in E[H(Z_i)] if everyone had
arm r. It needs no score and no model of feedback, so it holds on pairs that no design knew.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from oasis_spark.arrays import BUCKETS, Flags, Floats, Ints
from oasis_spark.cells import POOL, SHADOW, arm_served

FEEDBACK_TERMS = 4
LOG_TERM = 0
EVERYONE = 0  # as a level. Those of the segments are numbered from 1


def feedback_unit(log_sum: float, count: float) -> float:
    """The geometric mean of the pairs' positive feedback, so that no result depends on the feedback's units."""
    return float(np.exp(log_sum / count)) if count else 1.0


def feedback_basis(total: Floats, unit: float) -> Floats:
    """H, shape (n, FEEDBACK_TERMS): two logarithms, whether there was any feedback, and the feedback itself."""
    scaled = total / unit
    return np.column_stack([np.log1p(scaled), scaled > 0, np.log1p(scaled / 10), scaled / 100])


def unboosted_arms(cell: Ints, arms: int) -> Flags:
    """Shape (n, arms): which arm's ranking each member gets untouched. The pool gets none."""
    return (arm_served(cell)[:, None] == np.arange(arms)) & (cell != POOL)[:, None]


@dataclass(frozen=True)
class Audience:
    """How many known consumers each bucket has. The shares s_r come from these counts."""

    everyone: Floats  # (BUCKETS,)
    unboosted: Floats  # (BUCKETS, arms)

    @classmethod
    def counted(cls, bucket: Ints, cell: Ints, members: Floats, arms: int) -> Self:
        by_arm = [np.bincount(bucket, members * mine, BUCKETS) for mine in unboosted_arms(cell, arms).T]
        return cls(np.bincount(bucket, members, BUCKETS).astype(float), np.column_stack(by_arm))

    @classmethod
    def nominal(cls, boundaries: Sequence[float], pool_width: float) -> Self:
        """The shares in the settings, for when the known consumers were listed after the treatment began."""
        shares = np.diff([0, *boundaries[SHADOW]])
        shares[0] = 1 - shares[1:].sum() - pool_width
        return cls(np.ones(BUCKETS), np.tile(shares, (BUCKETS, 1)))

    def shares_outside(self, bucket: Ints) -> Floats:
        """s_r as a producer in this bucket sees it, since its own cluster is no part of its random audience."""
        others = np.maximum(self.everyone.sum() - self.everyone, 1)[:, None]
        return ((self.unboosted.sum(axis=0) - self.unboosted) / others)[bucket]

    def surplus(self) -> Floats:
        """Shape (BUCKETS, arms): each bucket's part in the relative error of s_r."""
        unboosted = self.unboosted / np.maximum(self.unboosted.sum(axis=0), 1e-300)
        return unboosted - (self.everyone / max(self.everyone.sum(), 1))[:, None]


@dataclass(frozen=True)
class FeedbackPairs:
    """Every pair that has positive feedback, for some whole producers."""

    producer: Ints  # numbered from 0
    feedback: Floats
    producer_arm: Ints
    producer_bucket: Ints
    consumer_cell: Ints
    consumer_bucket: Ints
    fixed: Flags  # the consumer's arm was not drawn apart from the producer's, so its weights are 0


@dataclass(frozen=True)
class Received:
    """A row for each producer."""

    total: Floats  # Z
    givers: Floats  # how many consumers gave any
    marginal: Floats  # Σ_j Δ_ij, for the first term of H
    first_order: Floats  # (n, arms × FEEDBACK_TERMS): Σ_j w_jr·Δ_ij
    mean_weight: Floats  # (n, arms): the mean of w_jr, by feedback. It reads δ_r, the relative change in Z at launch
    pair_weight: Floats  # (n, arms): the mean of w_jr·w_lr over j ≠ l, likewise. It reads δ_r²

    def __getitem__(self, index: Any) -> "Received":
        return Received(*(getattr(self, field.name)[index] for field in fields(self)))


@dataclass(frozen=True)
class ConsumerSums:
    """For the error from which consumers fell in each arm. The last axis is arms × FEEDBACK_TERMS."""

    by_bucket: Floats  # (BUCKETS, ·): Σ w·Δ over each bucket's consumers
    at_launch: Floats  # (·,): Σ (w + 1)·Δ, which an error in s_r scales
    squares: Floats  # (·, ·): Σ c·cᵀ over the `Crossings`

    @classmethod
    def zeros(cls, arms: int) -> Self:
        terms = arms * FEEDBACK_TERMS
        return cls(np.zeros((BUCKETS, terms)), np.zeros(terms), np.zeros((terms, terms)))

    def __add__(self, other: "ConsumerSums") -> "ConsumerSums":
        """The two must come from different buckets of producers."""
        return ConsumerSums(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))


@dataclass(frozen=True)
class Crossings:
    """Σ w·Δ from each bucket of consumers to each bucket of each level's producers. These add up over any producers."""

    keys: Ints  # (level × BUCKETS + the producers' bucket) × BUCKETS + the consumers' bucket, in order
    terms: Floats  # (keys, arms × FEEDBACK_TERMS)
    at_launch: Floats  # the same for Σ (w + 1)·Δ

    @classmethod
    def of(cls, keys: Ints, terms: Floats, at_launch: Floats) -> Self:
        distinct, index = np.unique(keys, return_inverse=True)
        return cls(distinct, _sums(index, terms, len(distinct)), _sums(index, at_launch, len(distinct)))

    @classmethod
    def merge(cls, pieces: Sequence[Self]) -> Self:
        return cls.of(*(np.concatenate([getattr(piece, field.name) for piece in pieces]) for field in fields(cls)))

    def by_level(self) -> dict[int, ConsumerSums]:
        levels, starts = np.unique(self.keys // BUCKETS**2, return_index=True)
        found = {}
        for level, start, end in zip(levels.tolist(), starts, [*starts[1:], len(self.keys)], strict=False):
            terms, at_launch = self.terms[start:end], self.at_launch[start:end].sum(axis=0)
            found[level] = ConsumerSums(
                _sums(self.keys[start:end] % BUCKETS, terms, BUCKETS), at_launch, terms.T @ terms
            )
        return found


@dataclass(frozen=True)
class Weighting:
    """All that is needed to weigh a pair."""

    audience: Audience
    unit: float
    own_arm_only: bool  # a cluster's own consumers never have another arm, so its members speak only for their own

    def _weights_and_marginals(self, pairs: FeedbackPairs, producers: int) -> tuple[Floats, Flags, Floats]:
        arms = self.audience.unboosted.shape[1]
        counts = np.broadcast_to(~pairs.fixed[:, None], (len(pairs.fixed), arms))
        if self.own_arm_only:
            counts = counts & (pairs.producer_arm[:, None] == np.arange(arms))
        shares = np.maximum(self.audience.shares_outside(pairs.producer_bucket), 1e-6)
        weights = (unboosted_arms(pairs.consumer_cell, arms) / shares - 1) * counts
        total = np.bincount(pairs.producer, pairs.feedback, producers).astype(float)[pairs.producer]
        without = np.maximum(total - pairs.feedback, 0)
        return weights, counts, feedback_basis(total, self.unit) - feedback_basis(without, self.unit)

    def received(self, pairs: FeedbackPairs, producers: int) -> Received:
        weights, _, marginals = self._weights_and_marginals(pairs, producers)

        def by_producer(columns: Floats) -> Floats:
            return _sums(pairs.producer, columns, producers)

        total, givers, marginal = by_producer(np.c_[pairs.feedback, np.ones(len(weights)), marginals[:, LOG_TERM]]).T
        share = (pairs.feedback / total[pairs.producer])[:, None]
        mean_weight, distinct_pairs = by_producer(weights * share), 1 - by_producer(share**2)
        products = mean_weight**2 - by_producer((weights * share) ** 2)
        has_pairs = (givers[:, None] > 1) & (distinct_pairs > 1e-9)
        pair_weight = np.divide(products, distinct_pairs, out=np.zeros_like(products), where=has_pairs)
        return Received(total, givers, marginal, by_producer(_outer(weights, marginals)), mean_weight, pair_weight)

    def crossings(self, pairs: FeedbackPairs, producers: int, levels: Ints) -> Crossings:
        """`levels` has a row for each segment, with the level of each pair's producer."""
        weights, counts, marginals = self._weights_and_marginals(pairs, producers)
        crossing = pairs.producer_bucket.astype(np.int64) * BUCKETS + pairs.consumer_bucket
        terms, at_launch = _outer(weights, marginals), _outer(weights + counts, marginals)
        keys = [level * BUCKETS**2 + crossing for level in (EVERYONE, *levels.astype(np.int64))]
        return Crossings.merge([Crossings.of(each, terms, at_launch) for each in keys])


@dataclass(frozen=True)
class Consumers:
    """The consumers' side of an experiment, for `dose` on observed feedback."""

    audience: Audience
    by_level: dict[int, ConsumerSums]  # a level that got no feedback is absent
    level: int = EVERYONE  # the one that is being read out

    @property
    def sums(self) -> ConsumerSums:
        return self.by_level.get(self.level) or ConsumerSums.zeros(self.audience.unboosted.shape[1])


def _outer(weights: Floats, marginals: Floats) -> Floats:
    return (weights[:, :, None] * marginals[:, None, :]).reshape(len(weights), weights.shape[1] * FEEDBACK_TERMS)


def _sums(index: Ints, columns: Floats, size: int) -> Floats:
    return np.column_stack([np.bincount(index, column, size) for column in columns.T]).astype(float, copy=False)
