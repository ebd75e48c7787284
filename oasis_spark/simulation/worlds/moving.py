"""Worlds in a feed that sorts and moves. Each has several responses, and the truth of each is known."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from oasis_spark.common.arrays import Flags, Floats
from oasis_spark.simulation.worlds.feed import Feed
from oasis_spark.simulation.worlds.graph import ArrayGraph
from oasis_spark.simulation.worlds.still import over_counts

RESPONSES = ("", "_binary", "_no_effect")  # what each adds to its world's name
_POSTING_CHANCE = 0.7  # that a producer of ordinary activity has posted for a given edge
_POSTING_ELASTICITY = 0.3  # of that chance, to the likes of the first half
_POSTING_DRAWS = 24  # of the first half, for the truth

Ranker = Callable[[Flags | None], Floats]  # from the items that are present to each live edge's attention


@dataclass(frozen=True)
class FeedWorld:
    name: str
    feed: Feed
    noise: float = 1.0
    posting: bool = False  # producers who get more likes in the first half have more edges in the second
    inert: bool = False  # the arms are the same

    @cached_property
    def producers(self) -> Flags:
        """Mark the members whose responses count. In a bipartite graph, the consumers' do not."""
        side = self.feed.live.side
        return np.ones(self.feed.live.members, bool) if side is None else side == 0

    @cached_property
    def _baseline(self) -> Floats:
        """Return each member's response before any feedback.

        Better and better-known producers are more active anyway.
        """
        return 2 * self.feed.quality + np.sqrt(np.log1p(self.feed.live.producer_degree))

    @cached_property
    def _enjoyment(self) -> Floats:
        """Return the response to one's own feed, which rises with the likes that one gives.

        The shape is (arms, members).
        """
        feed = self.feed
        return np.log1p([feed.live.by_consumer(attention * feed.appeal) for attention in feed.attention]) / 2

    @cached_property
    def _usual_likes(self) -> Floats:
        return self.feed.live.by_producer(self.feed.attention[0] * self.feed.appeal)

    @cached_property
    def _posting_threshold(self) -> Floats:
        """Return a threshold for each edge.

        An edge's items are present if its producer's chance of posting is above this.
        """
        return np.random.default_rng(0).random(len(self.feed.appeal))

    def expected_responses(self, arm: np.ndarray | int, likes: Floats) -> Floats:
        """Return a concave response, whether there was any like, and a response that nothing moves.

        The shape is (RESPONSES, members).
        """
        own = self._enjoyment[arm, np.arange(len(likes))]
        unmoved = self._baseline + self._enjoyment[0] + 3 * np.log1p(self._usual_likes)
        return np.array([self._baseline + own + 3 * np.log1p(likes), likes > 0, unmoved])

    def responses(self, arm: np.ndarray, likes: Floats, luck: Floats) -> Floats:
        """Return the responses, from each member's arm, its total likes and a standard normal draw.

        The shape is (members, RESPONSES).
        """
        return self.expected_responses(arm, likes).T + self.noise * np.outer(luck, [1, 0, 1])

    def _halves(self, ranker: Ranker, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return each live edge's likes so far, and those still to be expected.

        Without posting, all are still to come.
        """
        feed = self.feed
        if not self.posting:
            return np.zeros(len(feed.appeal)), ranker(None) * feed.appeal
        edge = feed.requests.edge
        first = rng.poisson(ranker((self._posting_threshold < _POSTING_CHANCE)[edge]) * feed.appeal / 2).astype(float)
        activity = ((1 + feed.live.by_producer(first)) / (1 + self._usual_likes / 2)) ** _POSTING_ELASTICITY
        present = self._posting_threshold < _POSTING_CHANCE * activity[feed.live.producer]
        return first, ranker(present[edge]) * feed.appeal / 2

    def likes(self, ranker: Ranker, rng: np.random.Generator) -> Floats:
        """Draw the likes on each live edge, over the whole experiment."""
        so_far, to_come = self._halves(ranker, rng)
        return so_far + rng.poisson(to_come)

    def launched(self, arm: int) -> Ranker:
        feed = self.feed
        return lambda present: (
            feed.attention[arm] if present is None else feed.requests.attention(feed.live.p[arm], None, present)
        )

    def launched_totals(self, arm: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return each member's likes so far and still to be expected, if everyone had this arm."""
        so_far, to_come = self._halves(self.launched(arm), rng)
        return self.feed.live.by_producer(so_far), self.feed.live.by_producer(to_come)

    @cached_property
    def launched_responses(self) -> Floats:
        """Return each member's expected response if everyone had each arm, with shape (arms, RESPONSES, members)."""

        def once(arm: int, draw: int) -> Floats:
            so_far, to_come = self.launched_totals(arm, np.random.default_rng(draw))
            return over_counts(lambda likes: self.expected_responses(arm, so_far + likes), to_come)

        draws = range(_POSTING_DRAWS if self.posting else 1)
        return np.array([np.mean([once(arm, draw) for draw in draws], axis=0) for arm in range(len(self.feed.live.p))])

    @cached_property
    def truth(self) -> Floats:
        """Return the producers' mean response if everyone had each arm, with shape (arms, RESPONSES)."""
        return self.launched_responses[..., self.producers].mean(axis=2)


def feed_worlds(
    graph: ArrayGraph, names: list[str], new_share: float, noise: float = 1.0, seed: int = 0
) -> list[FeedWorld]:
    worlds = []
    if {"moving", "posting"} & set(names):
        moving = FeedWorld("moving", Feed.around(graph, new_share, seed), noise)
        worlds += [moving, replace(moving, name="posting", posting=True)]
    if "moving_aa" in names:
        same = replace(graph, p=graph.p[[0] * len(graph.p)])
        worlds.append(FeedWorld("moving_aa", Feed.around(same, new_share, seed), noise, inert=True))
    if "no_return" in names:
        worlds.append(FeedWorld("no_return", Feed.around(graph, 1.0, seed, consumers_return=False), noise))
    return [world for world in worlds if world.name in names]
