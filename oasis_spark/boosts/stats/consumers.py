"""The consumers' part in the error of `dose` on observed feedback."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from oasis_spark.boosts.stats.received import Audience, FeedbackPairs, Weighting, moderated
from oasis_spark.common.arrays import BUCKETS, Floats, Ints
from oasis_spark.common.grouped import row_products, sums_by_index
from oasis_spark.stats.specification import EVERYONE
from oasis_spark.stats.variance import Errors, Means, Sandwich

# ----------------------------------------------------------------------------------------------------------------------
# Sums over the feedback that each bucket of consumers gave, for `two_way_clustered`.
#
# A pair's terms are its weight w_r times its marginals Δ, as in `received`, and times the first marginal's
# products with the producer's moderators.


@dataclass(frozen=True)
class ConsumerSums:
    """The last axis runs over arms, then kinds of feedback, then terms."""

    by_bucket: Floats  # (BUCKETS, ·): Σ w·Δ over each bucket's consumers
    at_launch: Floats  # (·,): Σ (w + 1)·Δ, which an error in s_r scales
    squares: Floats  # (·, ·): Σ c·cᵀ over the `Crossings`

    def __add__(self, other: "ConsumerSums") -> "ConsumerSums":
        """Add two sets of sums, which must come from different buckets of producers."""
        return ConsumerSums(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))


@dataclass(frozen=True)
class Crossings:
    """Σ w·Δ from each bucket of consumers to each bucket of each level's producers. These add up over any producers."""

    keys: Ints  # (level × BUCKETS + the producers' bucket) × BUCKETS + the consumers' bucket, in order
    terms: Floats
    at_launch: Floats  # Σ (w + 1)·Δ for each level, by its number

    @classmethod
    def of(cls, pairs: FeedbackPairs, weighting: Weighting, moderators: Floats, levels: Ints) -> Self:
        """Take the sums over these pairs.

        `moderators` has a row for each producer. `levels` has one for each segment, with each pair's level.
        """
        weights, counts = weighting.weights(pairs)
        kinds, of_pairs = range(len(weighting.scales)), moderators.take(pairs.producer, axis=0)
        marginals = np.hstack([moderated(weighting.marginals(pairs, len(moderators), k), of_pairs) for k in kinds])
        terms, at_launch = row_products(weights, marginals), row_products(weights + counts, marginals)
        crossing = pairs.producer_bucket.astype(np.int64) * BUCKETS + pairs.consumer_bucket
        pieces = []
        for level in (np.full(len(crossing), EVERYONE), *levels.astype(np.int64)):
            keys, index = np.unique(level * BUCKETS**2 + crossing, return_inverse=True)
            pieces.append(cls(keys, sums_by_index(index, terms, len(keys)), sums_by_index(level, at_launch, 0)))
        return cls.merge(pieces) if len(pieces) > 1 else pieces[0]

    @classmethod
    def merge(cls, pieces: Sequence[Self]) -> Self:
        keys, index = np.unique(np.concatenate([piece.keys for piece in pieces]), return_inverse=True)
        terms = sums_by_index(index, np.concatenate([piece.terms for piece in pieces]), len(keys))
        at_launch = np.zeros((max(len(piece.at_launch) for piece in pieces), terms.shape[1]))
        for piece in pieces:
            at_launch[: len(piece.at_launch)] += piece.at_launch
        return cls(keys, terms, at_launch)

    def split(self, groups: int) -> dict[int, Self]:
        """Split the sums by the producers' bucket, modulo `groups`.

        A level's `at_launch` goes with the level's first row.
        """
        group, (levels, starts) = self.keys // BUCKETS % groups, np.unique(self.keys // BUCKETS**2, return_index=True)
        owner = np.full((len(self.at_launch), 1), -1)
        owner[levels, 0] = group[starts]
        return {
            each: type(self)(self.keys[group == each], self.terms[group == each], self.at_launch * (owner == each))
            for each in np.unique(group).tolist()
        }

    def by_level(self) -> dict[int, ConsumerSums]:
        levels, starts = np.unique(self.keys // BUCKETS**2, return_index=True)
        found = {}
        for level, start, end in zip(levels.tolist(), starts, [*starts[1:], len(self.keys)], strict=False):
            terms = self.terms[start:end]
            by_bucket = sums_by_index(self.keys[start:end] % BUCKETS, terms, BUCKETS)
            found[level] = ConsumerSums(by_bucket, self.at_launch[level], terms.T @ terms)
        return found


@dataclass(frozen=True)
class Consumers:
    """The consumers' side of an experiment."""

    audience: Audience
    by_level: dict[int, ConsumerSums]  # a level that got no feedback is absent
    level: int = EVERYONE  # the one that is being read out

    def within(self, level: int) -> Self:
        return replace(self, level=level)

    def at_level(self, terms: int) -> ConsumerSums:
        """Return the sums of the level that is being read out, where each arm has so many terms."""
        width = self.audience.unboosted.shape[1] * terms
        nothing = ConsumerSums(np.zeros((BUCKETS, width)), np.zeros(width), np.zeros((width, width)))
        return self.by_level.get(self.level, nothing)


# ----------------------------------------------------------------------------------------------------------------------
# The variance clustered two ways (Cameron, Gelbach and Miller, 2011), for `dose` on observed feedback.
#
# One busy consumer gives feedback to many producers, so a jackknife over producers misses the error from which
# consumers fell in each arm. Every member is in one bucket, as a producer and as a consumer:
#
#     Var = Σ_k (P_k + C_k)² − Σ_k Σ_l X_kl²
#
#     P_k     bucket k's influence on the estimate as producers, from the jackknife
#     X_kl    the part of the estimate that comes from what the consumers of bucket l gave the producers of bucket k
#     C_l     Σ_k X_kl, less what bucket l's consumers change in the share s_r that the weights divide by
#
# The first sum meets the luck of each single pair twice, once at either end, and the second takes one back. X_kl is
# linear in the terms that `ConsumerSums` adds up, so the second sum is a sandwich whose meat is Σ terms × terms.


def two_way_clustered(producers: Means, consumers: Consumers, buckets: Ints, slopes: Floats, scale: Floats) -> Means:
    """Cluster the errors by consumer as well as by producer.

    `producers` is a jackknife over `buckets`. Its mean for arm r includes scale_r × Σ shift_r·slopes.
    """
    assert producers.errors.shared is not None
    arms, terms = len(scale), len(slopes)
    sums = consumers.at_level(terms)

    def as_means(rows: Floats) -> Floats:
        """Turn each arm's terms into their part in that arm's means."""
        return rows.reshape(len(rows), arms, terms) @ slopes * scale[:, None]

    as_consumers = as_means(sums.by_bucket - np.repeat(consumers.audience.surplus(), terms, axis=1) * sums.at_launch)
    # The jackknife has the change from leaving a bucket out, which is minus its influence.
    with_producers = producers.errors.shared - as_consumers[buckets]
    without_producers = as_consumers[np.setdiff1d(np.arange(BUCKETS), buckets)]
    counted_twice = Sandwich(bread=as_means(np.eye(arms * terms)), meat=sums.squares)
    errors = Errors(shared=np.concatenate([with_producers, without_producers]), overlap=(counted_twice,))
    return replace(producers, errors=errors)
