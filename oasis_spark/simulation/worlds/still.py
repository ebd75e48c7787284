"""Worlds: how members respond to what they see and to the feedback they get, with the truth known."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import special

from oasis_spark.common.arrays import Flags, Floats, Ints
from oasis_spark.simulation.worlds.graph import ArrayGraph, paper_graph


def over_counts(respond: Callable[[Floats], Floats], mean: Floats) -> Floats:
    """Return the expected response to a Poisson total.

    It is summed where the total is small, and taken from two points where it is large.
    """
    summed, chance = np.zeros(len(mean)), np.exp(-mean)
    for count in range(100):
        summed = summed + chance * respond(np.full(len(mean), float(count)))
        chance = chance * mean / (count + 1)
    low, high = (respond(np.maximum(mean + sign * np.sqrt(mean), 0)) for sign in (-1, 1))
    return np.where(mean < 40, summed, (low + high) / 2)


@dataclass(frozen=True)
class World:
    name: str
    graph: ArrayGraph
    level: Floats  # of each edge: its expected feedback is level × shape(p)
    shape: Callable[[Floats], Floats]
    respond: Callable[[Floats, Floats], Floats]  # each member's expected response to W and its total feedback
    noise: float = 1.0
    counts: bool = False  # feedback is a Poisson count
    binary: bool = False  # the response is 0 or 1
    inert: bool = False  # the arms make no difference to anyone's response

    @cached_property
    def seen(self) -> Floats:
        """Return W, how much a consumer likes its ranking relative to an even one. The shape is (arms, members)."""
        graph = self.graph
        even = graph.by_consumer(self.level) / np.maximum(graph.consumer_degree, 1)
        return np.array([graph.by_consumer(self.level * p) for p in graph.p]) / np.where(even > 0, even, 1)

    @cached_property
    def target(self) -> Floats:
        """Return the expected total feedback if everyone had each arm, with shape (arms, members)."""
        return np.array([self.graph.by_producer(self.level * self.shape(p)) for p in self.graph.p])

    @cached_property
    def launched_responses(self) -> Floats:
        """Return each member's expected response if everyone had each arm, with shape (arms, members)."""
        by_arm = zip(self.seen, self.target, strict=True)
        if not self.counts:
            return np.array([self.respond(seen, total) for seen, total in by_arm])
        return np.array([over_counts(partial(self.respond, seen), mean) for seen, mean in by_arm])

    @cached_property
    def truth(self) -> Floats:
        """Return the population's mean response if everyone had each arm."""
        return self.launched_responses.mean(axis=1)

    def deliver(self, expected: Floats, rng: np.random.Generator) -> Floats:
        return rng.poisson(expected).astype(float) if self.counts else expected

    def feedback(self, edges: Ints, p: Floats, rng: np.random.Generator) -> Floats:
        return self.deliver(self.level[edges] * self.shape(p), rng)

    def responses(self, arm: Ints, total: Floats, luck: Floats) -> Floats:
        """Return every member's response, given the arm it sees, its total feedback and a standard normal draw."""
        expected = self.respond(self.seen[arm, np.arange(len(arm))], total)
        return (special.ndtr(luck) < expected).astype(float) if self.binary else expected + self.noise * luck


def paper_worlds(degree: int, members: int = 50_000, seed: int = 0) -> list[World]:
    """Return the paper's three worlds on one graph. The design is not told α."""
    graph = paper_graph(degree, members, seed)
    rng = np.random.default_rng([seed, degree])
    own, other = graph.consumer_degree[graph.consumer], graph.producer_degree[graph.producer]
    alpha, scores = rng.uniform(10, 100, len(own)) / own, rng.uniform(1, 2, len(own))
    graph = graph.scored(scores, scores * np.sqrt(alpha / np.log1p(own * other)))

    def respond(seen: Floats, total: Floats) -> Floats:
        return 10 * special.expit((seen + total * (1 + seen)) / 10)

    shapes: dict[str, Callable[[Floats], Floats]] = {
        "0.25": lambda p: np.sqrt(np.sqrt(p)),
        "0.5": np.sqrt,
        "1": np.positive,
    }
    return [World(f"degree={degree},delta={delta}", graph, alpha, shape, respond) for delta, shape in shapes.items()]


def keen_producers(members: int, rng: np.random.Generator) -> tuple[Flags, Flags]:
    """Return the 40% who answer to feedback, and those whom a model calls keen. It is right 85% of the time."""
    keen = rng.random(members) < 0.4
    return keen, keen == (rng.random(members) < 0.85)


def rehearsal_worlds(graph: ArrayGraph, names: list[str], noise: float = 1.0, seed: int = 0) -> list[World]:
    """Build the named worlds on any graph. Those that share a `graph` share each repeat's design."""
    rng = np.random.default_rng([seed, 1])
    quality = rng.normal(0, 0.7, graph.members)
    level = graph.strength / (graph.strength.mean() or 1) * rng.uniform(0.5, 1.5, len(graph.producer))
    # Hidden quality raises a producer's scores, feedback and response together.
    good = graph.scored(*(graph.p * np.exp(quality[graph.producer])))
    good_level = level * np.exp(quality[graph.producer] / 2)
    talent = 2 * quality + 2 * np.sqrt(np.log1p(graph.producer_degree))

    def plain(seen: Floats, total: Floats) -> Floats:
        return seen + 3 * np.log1p(total)

    def gifted(seen: Floats, total: Floats) -> Floats:
        return plain(seen, total) + talent

    hidden = World("hidden_quality", good, good_level, np.positive, gifted, noise)
    middle = np.median(gifted(hidden.seen[0], hidden.target[0]))
    half = np.median(good.p[0][good.p[0] > 0])
    keen, called = keen_producers(graph.members, rng)
    favoured = good.scored(good.p[0], *[good.p[0] * (1.0 + called)[graph.producer]] * (len(good.p) - 1))
    worlds = [
        World("plain", graph, level, np.positive, plain, noise),
        hidden,
        replace(hidden, name="counts", level=5 * good_level, shape=np.sqrt, counts=True),
        replace(hidden, name="binary", respond=lambda w, z: special.expit((gifted(w, z) - middle) / 2), binary=True),
        replace(hidden, name="saturating", shape=lambda p: p / (p + 2 * half)),
        replace(hidden, name="no_effect", inert=True, respond=lambda w, z: gifted(hidden.seen[0], hidden.target[0])),
        replace(hidden, name="aa", inert=True, graph=replace(good, p=good.p[[0] * len(good.p)])),
        replace(
            hidden, name="still_keen", graph=favoured, respond=lambda w, z: gifted(w, 0 * z) + 8 * keen * np.log1p(z)
        ),
    ]
    return [world for world in worlds if world.name in names]
