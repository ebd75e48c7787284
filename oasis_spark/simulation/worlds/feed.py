"""A feed that sorts and moves."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from oasis_spark.common.arrays import Flags, Floats, Ints
from oasis_spark.common.compiled import compiled
from oasis_spark.groups.cells import POOL, arm_served
from oasis_spark.simulation.worlds.graph import ArrayGraph

# ----------------------------------------------------------------------------------------------------------------------
# A feed's requests, and the attention that each edge gets when they are sorted and cut.

MEAN_REQUESTS = 3.0
ITEM_CHANCE = 0.6  # that a parent has an item for a request
SCORE_NOISE = 0.3  # the σ of an item's lognormal factor, which every ranker shares
SHOWN = 10
ATTENTION = 0.75 ** np.arange(SHOWN)  # at each position


@compiled
def best_items(first: int, last: int, edge: Ints, luck: Floats, scores: Floats, best: Floats, items: Ints) -> int:
    """Put one request's best items into `items`, in order, and return their number.

    `items` and `best`, for their scores, have one place to spare. An item whose score is 0 is never shown.
    """
    count = 0
    for item in range(first, last):
        score = scores[edge[item]] * luck[item]
        if score <= 0:
            continue
        at = count
        while at and best[at - 1] < score:
            best[at], items[at] = best[at - 1], items[at - 1]
            at -= 1
        best[at], items[at] = score, item
        count = min(count + 1, len(items) - 1)
    return count


@compiled
def _attention(starts: Ints, edge: Ints, luck: Floats, requests: Ints, scores: Floats, weights: Floats) -> Floats:
    """Total each edge's attention."""
    total, best, items = np.zeros(len(scores)), np.empty(len(weights) + 1), np.empty(len(weights) + 1, np.int64)
    for request in requests:
        for place in range(best_items(starts[request], starts[request + 1], edge, luck, scores, best, items)):
            total[edge[items[place]]] += weights[place]
    return total


@compiled
def _ranks(starts: Ints, scores: Floats) -> Ints:
    ranks = np.empty(len(scores), np.int64)
    for request in range(len(starts) - 1):
        first = starts[request]
        for place, item in enumerate(np.argsort(-scores[first : starts[request + 1]], kind="mergesort")):
            ranks[first + item] = place
    return ranks


@dataclass(frozen=True)
class Requests:
    """Request k is made by `consumer[k]`, and its candidates are the items from `starts[k]` up to `starts[k + 1]`."""

    consumer: Ints
    starts: Ints
    edge: Ints  # of each item
    luck: Floats  # of each item: the factor on its edge's score. An item whose luck is 0 is absent
    slots: tuple[float, ...] = tuple(ATTENTION)  # the attention that each position gets

    @classmethod
    def draw(
        cls, graph: ArrayGraph, appetite: Floats, rng: np.random.Generator, item_chance: float = ITEM_CHANCE
    ) -> Self:
        """Draw the requests.

        Each consumer makes one request, and a Poisson number more in proportion to its `appetite`.
        """
        degree = graph.consumer_degree.astype(int)
        counts = (1 + rng.poisson((MEAN_REQUESTS - 1) * appetite)) * (degree > 0)
        consumer = np.repeat(np.arange(graph.members), counts)
        sizes = degree[consumer]
        request = np.repeat(np.arange(len(consumer)), sizes)
        # Edges are sorted by consumer, so a request's candidates are one run of them.
        edge = np.arange(sizes.sum()) + ((degree.cumsum() - degree)[consumer] - (sizes.cumsum() - sizes))[request]
        present = rng.random(len(edge)) < item_chance
        starts = np.searchsorted(request[present], np.arange(len(consumer) + 1))
        return cls(consumer, starts, edge[present], rng.lognormal(0, SCORE_NOISE, present.sum()))

    def attention(self, scores: Floats, consumers: Flags | None = None, present: Flags | None = None) -> Floats:
        """Total each edge's attention over the requests, or over those of some consumers.

        Only the items `present` compete.
        """
        requests = np.arange(len(self.consumer)) if consumers is None else np.flatnonzero(consumers[self.consumer])
        luck = self.luck if present is None else self.luck * present
        return _attention(self.starts, self.edge, luck, requests, scores, np.array(self.slots))

    def ranks(self, scores: Floats) -> Ints:
        """Return each item's place in its request, from 0."""
        return _ranks(self.starts, scores[self.edge] * self.luck)

    def interleaved_attention(self, ranks: Ints, arm: Ints, rng: np.random.Generator) -> Floats:
        """Total each edge's attention under counterfactual interleaving.

        `ranks` has the shape (arms, items), and `arm` is that of each edge's producer.

        An item claims its rank under its own arm, and a coin breaks ties.
        """
        claims = ranks[arm[self.edge], np.arange(len(self.edge))]
        priority, every = (self.luck > 0) / (1 + claims + rng.random(len(claims))), np.arange(len(self.consumer))
        return _attention(self.starts, self.edge, priority, every, np.ones(len(arm)), np.array(self.slots))


# ----------------------------------------------------------------------------------------------------------------------
# A feed that sorts and moves: the design sees one draw of requests, and the experiment runs on another.

QUALITY = 0.5  # the σ of producers' hidden quality
_UNSEEN_POPULARITY = 0.3  # in edges: what lets a producer that has none in the log gain some


@dataclass(frozen=True)
class Feed:
    """Both graphs have the same members."""

    log: ArrayGraph  # what the design is made from
    live: ArrayGraph  # the edges while the experiment runs. Its `p` are the rankers' scores
    requests: Requests  # on the live edges
    logged: Ints  # for each live edge, its number in the log, or -1 if it is new
    appeal: Floats  # of each live edge: its likes for each unit of attention
    quality: Floats  # of each member. It raises scores, appeal and responses together
    appetite: Floats  # of each member, for making requests

    @classmethod
    def around(cls, graph: ArrayGraph, new_share: float, seed: int, consumers_return: bool = True) -> Self:
        """Build a feed around a graph.

        The log is a draw of requests on `graph`. About `new_share` of the live edges are not in that log.

        If consumers do not return, half of them are in the log, and only the other half are in the experiment.
        """
        rng = np.random.default_rng([seed, 3])
        quality = rng.normal(0, QUALITY, graph.members)
        appetite = rng.lognormal(-(0.7**2) / 2, 0.7, graph.members)
        # As multiples of an even share, so that a score means the same on another consumer's edge.
        graph = replace(graph, p=graph.p * graph.consumer_degree[graph.consumer])
        if consumers_return:
            log = _logged(graph, quality, appetite, rng)
            # A draw of requests misses some edges, which are then new without having come.
            live = _churned(graph, max(1 - (1 - new_share) * len(graph.producer) / len(log.producer), 0.0), rng)
        else:
            early = (rng.random(graph.members) < 0.5)[graph.consumer]
            log, live = _logged(graph.keeping(early), quality, appetite, rng), graph.keeping(~early)

        # The control's score is a noisy reading of the appeal.
        taste = np.sqrt(live.p[0]) * rng.lognormal(0, 0.3, len(live.producer))
        appeal = live.strength * np.exp(quality[live.producer]) * taste
        live = replace(live, p=live.p * np.exp(quality[live.producer]))
        requests = Requests.draw(live, appetite, rng)
        return cls(log, live, requests, log.numbers_of(live), appeal / (2 * appeal.mean() or 1), quality, appetite)

    @cached_property
    def attention(self) -> Floats:
        """Return what each edge gets under each arm's ranker with no boost, with shape (arms, live edges)."""
        return np.array([self.requests.attention(scores) for scores in self.live.p])

    @cached_property
    def ranks(self) -> Ints:
        """Return where each ranker places each item of each request, with shape (arms, items)."""
        return np.array([self.requests.ranks(scores) for scores in self.live.p])

    @property
    def new_share(self) -> float:
        """Return the share of the likes under the control that falls on pairs that the log lacks."""
        likes = self.attention[0] * self.appeal
        return float(likes[self.logged < 0].sum() / likes.sum())

    def served_attention(self, cell: Ints, factors: Floats, present: Flags | None = None) -> Floats:
        """Return each live edge's attention in an experiment, where the pool's scores are multiplied by `factors`."""
        consumer_cell, each = cell[self.live.consumer], np.arange(len(factors))
        arm, in_pool = arm_served(consumer_cell), consumer_cell == POOL
        scores = self.live.p[arm, each] * np.where(in_pool, factors, 1.0)
        if present is not None:
            return self.requests.attention(scores, None, present)
        return np.where(in_pool, self.requests.attention(scores, cell == POOL), self.attention[arm, each])


def _logged(graph: ArrayGraph, quality: Floats, appetite: Floats, rng: np.random.Generator) -> ArrayGraph:
    """Log every candidate of one draw of requests, with its scores summed for each edge."""
    requests = Requests.draw(graph, appetite, rng)
    weight = np.bincount(requests.edge, requests.luck, len(graph.producer)) * np.exp(quality[graph.producer])
    log = replace(graph, p=graph.p * weight).keeping(weight > 0)
    return log.scored(*log.p)


def _churned(graph: ArrayGraph, share: float, rng: np.random.Generator) -> ArrayGraph:
    """Move a share of each consumer's edges to other producers, drawn by a popularity that degree only hints at.

    A new edge takes the scores of one of its producer's others, or else of an edge of the smallest producers. Where
    there are clusters, an edge within one stays within it.
    """
    degree = graph.producer_degree.astype(int)
    can_produce = np.ones(graph.members, bool) if graph.side is None else graph.side == 0
    popularity = rng.gamma(degree + _UNSEEN_POPULARITY) * can_produce
    moved = np.flatnonzero(rng.random(len(graph.producer)) < share)

    cluster = np.zeros(graph.members, int) if graph.cluster is None else graph.cluster
    order = np.argsort(cluster, kind="stable")
    ladder = np.r_[0, popularity[order].cumsum()]
    home = cluster[graph.producer[moved]]
    low, high = (ladder[np.searchsorted(cluster[order], home, side)] for side in ("left", "right"))
    producer = order[np.searchsorted(ladder, rng.uniform(low, high), "right") - 1]

    by_producer = np.argsort(graph.producer, kind="stable")
    smallest = np.flatnonzero(degree[graph.producer] == degree[graph.producer].min())
    own = ((degree.cumsum() - degree)[producer] + rng.random(len(moved)) * degree[producer]).astype(int)
    donor = np.where(
        degree[producer] > 0, by_producer[own.clip(max=len(by_producer) - 1)], rng.choice(smallest, len(moved))
    )

    source, producers = np.arange(len(graph.producer)), graph.producer.copy()
    source[moved], producers[moved] = donor, producer
    changed = replace(graph, producer=producers, p=graph.p[:, source], strength=graph.strength[source])
    _, distinct = np.unique(changed.keys, return_index=True)
    return changed.keeping(distinct[changed.producer[distinct] != changed.consumer[distinct]])
