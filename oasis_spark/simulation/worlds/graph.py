"""Graphs that are small enough for one task's memory, with every arm's probabilities."""

import random
from dataclasses import dataclass, replace
from functools import cached_property

import igraph
import numpy as np

from oasis_spark.boosts.solver.targets import Shrinkage, readings, sums_by_size, under_arm
from oasis_spark.boosts.stats.members import tilt_terms
from oasis_spark.common.arrays import Flags, Floats, Ints
from oasis_spark.common.grouped import sums_by

# ----------------------------------------------------------------------------------------------------------------------
# A graph small enough for one task's memory, with every arm's probabilities.


@dataclass(frozen=True)
class ArrayGraph:
    """Members are numbered from 0, and edges are sorted by consumer."""

    members: int
    producer: Ints
    consumer: Ints
    p: Floats  # (arms, edges)
    strength: Floats
    side: Ints | None = None  # in a bipartite graph, 1 for consumers
    cluster: Ints | None = None  # if set, whole clusters are assigned
    figures: Floats | None = None  # (members, columns): real metrics and covariates, with NaN for an empty one
    steepness: float = 1.0  # that a design allows for, as in `targets.Sorting`

    @property
    def sides(self) -> Ints:
        """Return each member's side, which is 0 unless the graph is bipartite."""
        return np.zeros(self.members, int) if self.side is None else self.side

    @cached_property
    def producer_degree(self) -> Floats:
        return sums_by(self.producer, None, self.members)

    @cached_property
    def consumer_degree(self) -> Floats:
        return sums_by(self.consumer, None, self.members)

    @cached_property
    def totals(self) -> Floats:
        """Return the sum of each member's outgoing probabilities, with shape (arms, members)."""
        return np.array([self.by_producer(p) for p in self.p])

    @cached_property
    def tilts(self) -> Floats:
        """Return the mean of log(p_r / p_0) over each member's outgoing edges, or NaN.

        The shape is (members, treatments).
        """
        sums = np.array([self.by_producer(each) for each in tilt_terms(self.p, self.consumer_degree[self.consumer])])
        return (sums / np.where(self.producer_degree > 0, self.producer_degree, np.nan)).T

    def by_producer(self, values: Floats) -> Floats:
        return sums_by(self.producer, values, self.members)

    def by_consumer(self, values: Floats) -> Floats:
        return sums_by(self.consumer, values, self.members)

    def scored(self, *scores: Floats) -> "ArrayGraph":
        """Return the same graph with these scores, one array for each arm."""
        even = 1 / self.consumer_degree[self.consumer]
        totals = [self.by_consumer(score)[self.consumer] for score in scores]
        p = [
            np.divide(score, total, out=even.copy(), where=total > 0)
            for score, total in zip(scores, totals, strict=True)
        ]
        return replace(self, p=np.array(p))

    def keeping(self, edges: Flags | Ints) -> "ArrayGraph":
        """Return the same members with only these edges. Their `p` are not normalised again."""
        return replace(
            self,
            producer=self.producer[edges],
            consumer=self.consumer[edges],
            p=self.p[:, edges],
            strength=self.strength[edges],
        )

    @cached_property
    def keys(self) -> Ints:
        """Return a number for each pair, which rises with the order of the edges."""
        return self.consumer.astype(np.int64) * self.members + self.producer

    def numbers_of(self, other: "ArrayGraph") -> Ints:
        """Return, for each of the other graph's edges, its number here, or -1."""
        keys, wanted = self.keys, other.keys
        found = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        return np.where(keys[found] == wanted, found, -1)


def from_pairs(members: int, producer: Ints, consumer: Ints) -> ArrayGraph:
    """Build a graph of distinct edges without self-loops, not yet scored."""
    keys = np.unique((consumer.astype(np.int64) * members + producer)[producer != consumer])
    return ArrayGraph(members, keys % members, keys // members, np.empty((0, len(keys))), np.ones(len(keys)))


# ----------------------------------------------------------------------------------------------------------------------
# Generated graphs: the paper's, heavy-tailed ones, and planted clusters.

PAPER_DEGREES = {21: (20, 1), 55: (50, 5), 120: (80, 40)}  # mean degree: within clusters, and at random
PAPER_CLUSTERS = 10


def paper_graph(degree: int, members: int, seed: int) -> ArrayGraph:
    """Build ten Barabási–Albert clusters under an Erdős–Rényi graph, with each edge in both directions."""
    within, across = PAPER_DEGREES[degree]
    size = members // PAPER_CLUSTERS
    igraph.set_random_number_generator(random.Random(seed))
    try:
        pieces = [
            np.array(igraph.Graph.Barabasi(size, m=within // 2, power=0.25).get_edgelist()) + k * size
            for k in range(PAPER_CLUSTERS)
        ]
    finally:
        igraph.set_random_number_generator(random)
    pieces.append(np.random.default_rng(seed).integers(members, size=(members * across // 2, 2)))
    a, b = np.concatenate(pieces).T
    return from_pairs(members, np.r_[a, b], np.r_[b, a])


def _favour_the_small(graph: ArrayGraph, rng: np.random.Generator) -> ArrayGraph:
    """Draw lognormal scores, and a treatment that divides them by the root of the producer's degree."""
    scores = rng.lognormal(size=len(graph.producer))
    return graph.scored(scores, scores / np.sqrt(graph.producer_degree[graph.producer]))


def gently_favour_the_small(graph: ArrayGraph, whim: float = 0.0) -> ArrayGraph:
    """Keep the control's scores, and add a treatment that multiplies them by degree^−0.3. A sorted feed magnifies that.

    With `whim`, the treatment also likes each producer by a lognormal factor with that σ, which no feature predicts.
    """
    liking = np.maximum(graph.producer_degree, 1) ** -0.3
    liking *= np.random.default_rng(0).lognormal(0, whim, graph.members)
    return graph.scored(graph.p[0], graph.p[0] * liking[graph.producer])


def _popularity(members: int, rng: np.random.Generator) -> np.ndarray:
    """Draw Pareto weights with a tail index of 1.5, which have a finite mean and no finite variance."""
    return rng.permutation(((np.arange(members) + 0.5) / members) ** (-1 / 1.5))


def heavy_tailed(members: int, degree: float, seed: int) -> ArrayGraph:
    rng = np.random.default_rng(seed)
    popularity, appetite = _popularity(members, rng), rng.lognormal(size=members)
    ends = [rng.choice(members, int(members * degree), p=weight / weight.sum()) for weight in (popularity, appetite)]
    return _favour_the_small(from_pairs(members, *ends), rng)


def planted(clusters: int, size: int, degree: float, mixing: float, seed: int) -> ArrayGraph:
    """Build equal clusters with heavy-tailed producers. A share `mixing` of edges ignores the clusters."""
    rng = np.random.default_rng(seed)
    members = clusters * size
    consumer = rng.integers(members, size=int(members * degree))
    home = np.where(rng.random(len(consumer)) < mixing, rng.integers(clusters, size=len(consumer)), consumer // size)
    popularity = _popularity(members, rng).reshape(clusters, size)
    ladder = (popularity / popularity.sum(axis=1, keepdims=True)).cumsum()
    producer = np.searchsorted(ladder, home + rng.random(len(home))).clip(home * size, (home + 1) * size - 1)
    graph = replace(from_pairs(members, producer, consumer), cluster=np.arange(members) // size)
    return _favour_the_small(graph, rng)


# ----------------------------------------------------------------------------------------------------------------------
# Every arm's probabilities on every edge, made up from a pilot that has only one arm's for each consumer.
#
# Arm k is taken to differ from the others by one factor f_k for each producer. For a consumer who was served arm a:
#
#     p_k ∝ p_a · f_k / f_a
#
# The factors are fitted so that each producer's exposure under arm k, over that under the control, is the ratio that
# `compensation.targets = "pooled"` would read from this pilot.

_ROUNDS = 8
_MOST_RATIO = 30.0  # a class of producers that one arm's few consumers never met would otherwise have a ratio of 0


def fill_pilot(graph: ArrayGraph) -> ArrayGraph:
    """Fill in the probabilities that a pilot did not log.

    The graph's `p` are NaN under the arms that an edge's consumer was not served.
    """
    arms, producer = len(graph.p), graph.producer
    served = np.argmax(~np.isnan(graph.p), axis=0)
    seen = under_arm(graph.p, served)
    consumers = np.bincount(served, 1 / graph.consumer_degree[graph.consumer], arms)
    shares = np.maximum(consumers, 1) / consumers.sum()

    by_edge = readings(graph.p, graph.strength, served, shares, pilot=True)
    read, degree = np.transpose([graph.by_producer(each) for each in by_edge]), graph.producer_degree
    ratios = Shrinkage(sums_by_size(read, degree), shares, pilot=True).ratios(read, degree).T
    ratios = ratios.clip(1 / _MOST_RATIO, _MOST_RATIO)

    factors, filled = ratios, graph
    for _ in range(_ROUNDS):
        filled = graph.scored(*(seen * factors[:, producer] / factors[served, producer]))
        exposures = np.array([filled.by_producer(filled.strength * p) for p in filled.p])
        wanted = ratios * exposures[0]
        wanted *= exposures.sum(axis=1, keepdims=True) / np.maximum(wanted.sum(axis=1, keepdims=True), 1e-300)
        step = np.divide(wanted, exposures, out=np.ones_like(wanted), where=(exposures > 0) & (wanted > 0))
        factors = (factors * step).clip(1 / _MOST_RATIO**2, _MOST_RATIO**2)
    return filled
