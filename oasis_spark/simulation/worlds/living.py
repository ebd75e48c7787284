"""Worlds whose producers answer back, by posting more or by leaving."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from oasis_spark.common.arrays import Flags, Floats, Ints
from oasis_spark.common.compiled import compiled
from oasis_spark.common.grouped import sums_by
from oasis_spark.simulation.worlds.feed import ATTENTION, SCORE_NOISE, Feed, Requests
from oasis_spark.simulation.worlds.graph import ArrayGraph, from_pairs
from oasis_spark.simulation.worlds.still import keen_producers

# ----------------------------------------------------------------------------------------------------------------------
# What a living world asks of a ranker, and two that need no design: a launch, and interleaving.


@dataclass(frozen=True)
class Candidates:
    """What there is to rank in one step."""

    live: ArrayGraph  # its `p` are each arm's scores
    logged: Ints  # for each live edge, its number in the log, or -1
    requests: Requests


Ranker = Callable[[Candidates], Floats]  # gives each live edge's attention


def launched(arm: int) -> Ranker:
    return lambda candidates: candidates.requests.attention(candidates.live.p[arm])


def interleaved(arm: Ints, rng: np.random.Generator) -> Ranker:
    """Return a ranker that interleaves the arms. `arm` is each member's, as a producer."""

    def rank(candidates: Candidates) -> Floats:
        live, requests = candidates.live, candidates.requests
        ranks = np.array([requests.ranks(scores) for scores in live.p])
        return requests.interleaved_attention(ranks, arm[live.producer], rng)

    return rank


# ----------------------------------------------------------------------------------------------------------------------
# What every living world has. Its truth comes from playing the whole of it under each arm.

TRUTH_DRAWS = 12  # which leaves the truth an error of under a tenth of an experiment's


def named_rng(seed: int, purpose: str) -> np.random.Generator:
    """Return a random stream that no repeat's assignment shares."""
    return np.random.default_rng([seed, *purpose.encode()])


@dataclass(frozen=True)
class History:
    """One playing of a world. A pair may have several rows."""

    producer: Ints
    consumer: Ints
    feedback: dict[str, Floats]  # by kind. The first is what a table of feedback has, unless it lists them all
    responses: Floats  # (members, the world's `suffixes`)


@dataclass(frozen=True, kw_only=True)
class LivingWorld(ABC):
    # What each response adds to the world's name. The last is the consumers', and the others are the producers'.
    suffixes: ClassVar[tuple[str, ...]]

    name: str
    log: ArrayGraph  # what the design is made from
    exists: Flags  # the members whom the truth is averaged over
    known: Flags  # those of them whom the design knows. The others are newcomers
    moderators: dict[str, Floats] = field(default_factory=dict)  # traits that a team would have
    inert: bool = False  # the arms are the same
    resentment: float = 0.0  # what the first response loses for each unit of |log boost|. A launch has no boosts
    draws: int = TRUTH_DRAWS

    @abstractmethod
    def play(self, ranker: Ranker, rng: np.random.Generator) -> History: ...

    @cached_property
    def has_values(self) -> Flags:
        """Mark the responses that each side has, with shape (sides, responses)."""
        if self.log.side is None:
            return np.ones((1, len(self.suffixes)), bool)
        of_consumers = np.arange(len(self.suffixes)) == len(self.suffixes) - 1
        return np.array([~of_consumers, of_consumers])

    @cached_property
    def counted(self) -> Flags:
        """Mark the members that each response is averaged over, with shape (members, responses)."""
        return self.has_values[self.log.sides] & self.exists[:, None]

    def launch(self, arm: int, draw: int) -> Floats:
        """Return every member's responses, in one playing where everyone has this arm."""
        return self.play(launched(arm), named_rng(draw, "launch")).responses

    @cached_property
    def earlier_views(self) -> Floats:
        """Return each producer's views in a time when everyone had the control, as a column."""
        history = self.play(launched(0), named_rng(0, "earlier"))
        return sums_by(history.producer, history.feedback["views"], self.log.members)[:, None]

    @cached_property
    def launches(self) -> Floats:
        """Play each arm's launch several times. The result has the shape (draws, arms, members, responses)."""
        arms = range(len(self.log.p))
        return np.array([[self.launch(arm, draw) for arm in arms] for draw in range(self.draws)], np.float32)

    @cached_property
    def truth(self) -> Floats:
        """Return each response's true mean if everyone had each arm, with shape (arms, responses)."""
        return (self.launches.mean(axis=0, dtype=float) * self.counted).sum(axis=1) / self.counted.sum(axis=0)


# ----------------------------------------------------------------------------------------------------------------------
# A feed whose producers post more when they get more.
#
# In each of three time steps a producer makes a Poisson number of posts. It has an item in a request with the chance
# 1 − exp(−0.4·posts), and six items are shown. Its rate of posting is its usual one, times
#
#     urge = ((1 + last step's feedback) / (1 + its usual feedback))^ε
#
# Its responses are the mean urge, whether it got any like, and one that nothing moves. A consumer's is the likes it
# gave.
#
#     living         ε is 0.4 for everyone. In `living_aa` the arms are the same
#     keen           only some answer, and the treatment doubles the scores of those whom a model calls keen
#     views          producers answer to views, and the treatment judges each pair's appeal more truly
#     popular        every ranker also favours those who got more likes than usual in the last step
#     newcomers      some members are in no log, and the treatment triples their scores
#     fickle         producers answer only to a loss
#     resentful      a boost of either sign does harm by itself
#     views_talent   as `views`, and the hidden quality that earns likes also raises the response
#     quitting       a producer who gets no like in a step quits, half of the time
#     capped         a producer has up to four items in a request, of which every ranker keeps the best two
#     rivals         as `keen`, but they post seldom and answer strongly, so a launch gives each of them more rivals

_STEPS = 3
_SLOTS = tuple(ATTENTION[:6])
_CHANCE_PER_POST = 0.4
_USUAL_POSTS = 2.8  # in a step, which puts an item in about 60% of requests
_ELASTICITY = 0.4  # ε
_KEEN_ELASTICITY = 0.6
_POPULARITY = 0.6
_TALENT, _RESENTMENT = 0.15, 0.1
_QUITTING = 0.5
_RIVALS_POSTS, _RIVALS_ELASTICITY = 1.0, 1.0
_STACKED, _CAP = 4, 2
_NEWCOMER_SHARE, _NEWCOMER_SCORES = 0.15, (0.3, 0.9)
_SCORE_NOISE, _NOISE_LEFT = 0.8, 0.25  # the control's σ about a pair's appeal, and the share that the treatment keeps


@dataclass(frozen=True, kw_only=True)
class PostingWorld(LivingWorld):
    suffixes: ClassVar = ("", "_binary", "_no_effect", "_consumers")

    feed: Feed
    seed: int
    elasticity: Floats | float = _ELASTICITY
    answers_to: str = "likes"
    popularity: float = 0.0  # every ranker multiplies by last step's likes over the usual, to this power
    most_urge: float = np.inf
    talent: float = 0.0  # how much hidden quality adds to the first response
    quitting: float = 0.0  # the chance that a producer who got no like in a step never posts again
    usual_posts: float = _USUAL_POSTS

    @cached_property
    def _steps(self) -> list[tuple[Requests, Floats]]:
        """Return each step's requests. An item is present if its producer's chance is above the item's threshold."""
        rng, steps = named_rng(self.seed, "requests"), []
        for _ in range(_STEPS):
            requests = replace(Requests.draw(self.feed.live, self.feed.appetite, rng, item_chance=1.0), slots=_SLOTS)
            steps.append((requests, rng.random(len(requests.edge))))
        return steps

    @cached_property
    def _usual_posts(self) -> Floats:
        return self.usual_posts * named_rng(self.seed, "posts").lognormal(0, 0.3, self.log.members)

    def _requests(self, step: int, chance: Floats) -> Requests:
        requests, threshold = self._steps[step]
        return replace(requests, luck=requests.luck * (threshold < chance[self.feed.live.producer][requests.edge]))

    @cached_property
    def _usual(self) -> dict[str, Floats]:
        """Return what each producer gets in a step under the control, at its usual rate."""
        live, chance = self.feed.live, 1 - np.exp(self._usual_posts * np.expm1(-_CHANCE_PER_POST))
        views = np.mean([self._requests(step, chance).attention(live.p[0]) for step in range(_STEPS)], axis=0)
        return {"likes": live.by_producer(views * self.feed.appeal), "views": live.by_producer(views)}

    def play(self, ranker: Ranker, rng: np.random.Generator) -> History:
        feed, live, members = self.feed, self.feed.live, self.log.members
        feedback = {"likes": np.zeros(len(feed.appeal)), "views": np.zeros(len(feed.appeal))}
        urges, scored = [np.ones(members)], live
        for step in range(_STEPS):
            posts = rng.poisson(self._usual_posts * urges[-1])
            views = ranker(Candidates(scored, feed.logged, self._requests(step, -np.expm1(-_CHANCE_PER_POST * posts))))
            seen, likes = np.flatnonzero(views), np.zeros(len(views))
            likes[seen] = rng.poisson(views[seen] * feed.appeal[seen])
            relative = {}
            for kind, amount in (("likes", likes), ("views", views)):
                feedback[kind] += amount
                relative[kind] = (1 + live.by_producer(amount)) / (1 + self._usual[kind])
            urges.append(np.minimum(relative[self.answers_to] ** self.elasticity, self.most_urge))
            if self.quitting:
                quits = (live.by_producer(likes) == 0) & (rng.random(members) < self.quitting)
                urges[-1] *= ~quits & (urges[-2] > 0)
            if self.popularity:
                scored = replace(live, p=live.p * (relative["likes"] ** self.popularity)[live.producer])
        responses = [
            np.mean(urges[1:], axis=0) + self.talent * feed.quality,
            live.by_producer(feedback["likes"]) > 0,
            feed.quality + np.log1p(self._usual["likes"]) + rng.normal(size=members),
            np.log1p(live.by_consumer(feedback["likes"])),
        ]
        return History(live.producer, live.consumer, feedback, np.column_stack(responses))


@dataclass(frozen=True, kw_only=True)
class CappedWorld(PostingWorld):
    """A producer's items share their edge's score, so its best two are the same under every ranker."""

    @cached_property
    def _stacks(self) -> list[tuple[Requests, np.ndarray, np.ndarray]]:
        """Return each step's requests with room for a producer's items, and those items' luck and thresholds."""
        rng, stacks = named_rng(self.seed, "stacks"), []
        for requests, _ in self._steps:
            shape = (len(requests.edge), _STACKED)
            luck = -np.sort(-rng.lognormal(0, SCORE_NOISE, shape).astype(np.float32))
            roomy = replace(requests, starts=_CAP * requests.starts, edge=np.repeat(requests.edge, _CAP))
            stacks.append((roomy, luck, rng.random(shape, np.float32)))
        return stacks

    def _requests(self, step: int, chance: Floats) -> Requests:
        requests, luck, threshold = self._stacks[step]
        each_item = 1 - (1 - chance) ** 0.5
        return replace(
            requests, luck=_best_present(luck, threshold, each_item[self.feed.live.producer][requests.edge[::_CAP]])
        )


@compiled
def _best_present(luck: Floats, threshold: Floats, chance: Floats) -> Floats:
    """Keep the luck of the first items in each row that are present, with 0 in the places that are left."""
    kept = np.zeros(_CAP * len(luck))
    for row in range(len(luck)):
        count = 0
        for item in range(_STACKED):
            if count < _CAP and threshold[row, item] < chance[row]:
                kept[_CAP * row + count] = luck[row, item]
                count += 1
    return kept


def _rescored(feed: Feed, on_log: list[Floats], on_live: list[Floats]) -> Feed:
    """Return the feed with other scores.

    Each arm's scores are the control's times these factors. Every treatment gets the second.
    """
    arms = [0] + [1] * (len(feed.live.p) - 1)
    log = feed.log.scored(*(feed.log.p[0] * on_log[arm] for arm in arms))
    return replace(feed, log=log, live=replace(feed.live, p=np.array([feed.live.p[0] * on_live[arm] for arm in arms])))


def _favouring(feed: Feed, control: Floats, treatment: Floats) -> Feed:
    """Return the feed with each arm's scores multiplied by a factor for each producer."""
    return _rescored(feed, *([control[each.producer], treatment[each.producer]] for each in (feed.log, feed.live)))


def _truer(feed: Feed, rng: np.random.Generator) -> Feed:
    """Return a feed in which the control misjudges each pair, and the treatment much less so."""
    on_log, on_live = (rng.lognormal(0, _SCORE_NOISE, len(each.producer)) for each in (feed.log, feed.live))
    on_log[feed.logged[feed.logged >= 0]] = on_live[feed.logged >= 0]
    return _rescored(feed, [on_log, on_log**_NOISE_LEFT], [on_live, on_live**_NOISE_LEFT])


def posting_world(
    name: str, graph: ArrayGraph, new_share: float, seed: int = 0, draws: int = TRUTH_DRAWS
) -> PostingWorld:
    """Build a world in which producers post more or less.

    `living_aa`, `keen`, `views`, `views_talent`, `rivals` and `newcomers` make up a treatment of their own.
    """
    feed, rng = Feed.around(graph, new_share, seed), named_rng(seed, "producers")
    everyone, ones = np.ones(graph.members, bool), np.ones(graph.members)
    kind = CappedWorld if name == "capped" else PostingWorld
    world = kind(name=name, log=feed.log, exists=everyone, known=everyone, draws=draws, feed=feed, seed=seed)
    if name == "living_aa":
        feed, world = _favouring(feed, ones, ones), replace(world, inert=True)
    elif name == "keen":
        keen, called = keen_producers(graph.members, rng)
        feed = _favouring(feed, ones, np.where(called, 2.0, 1.0))
        world = replace(
            world, elasticity=np.where(keen, _KEEN_ELASTICITY, 0.0), moderators={"called_keen": called.astype(float)}
        )
    elif name in ("views", "views_talent"):
        feed, world = (
            _truer(feed, rng),
            replace(world, answers_to="views", talent=_TALENT if name == "views_talent" else 0.0),
        )
    elif name == "popular":
        world = replace(world, popularity=_POPULARITY)
    elif name == "resentful":
        world = replace(world, resentment=_RESENTMENT)
    elif name == "rivals":
        keen = keen_producers(graph.members, rng)[0]
        feed = _favouring(feed, ones, np.where(keen, 2.0, 1.0))
        world = replace(world, usual_posts=_RIVALS_POSTS, elasticity=np.where(keen, _RIVALS_ELASTICITY, 0.0))
    elif name == "quitting":
        world = replace(world, quitting=_QUITTING)
    elif name == "fickle":
        world = replace(world, elasticity=1.0, most_urge=1.0)
    elif name == "newcomers":
        new = rng.random(graph.members) < _NEWCOMER_SHARE
        log = feed.log.keeping(~new[feed.log.producer] & ~new[feed.log.consumer])
        feed = replace(feed, log=log, logged=log.numbers_of(feed.live))
        feed = _favouring(feed, *(np.where(new, score, 1.0) for score in _NEWCOMER_SCORES))
        world = replace(world, known=~new)
    return replace(world, feed=feed, log=feed.log)


# ----------------------------------------------------------------------------------------------------------------------
# A discovery feed that creators leave when nobody sees them.
#
# Each day has one request for every two creators. A request draws six living creators, and the best two are shown. A
# creator's patience gains 1 for each view, and loses 1 on a day with none. At 0 it leaves. Its daily uploads are
# Poisson in 0.1·log(1 + patience). A week settles, a week is logged, and two are the experiment. The treatment
# multiplies scores by (1 + the first week's views)^−0.4.
#
# A creator's responses are its uploads, and whether it is still active. A consumer's is the appeal of what it saw.

_CANDIDATES, _DISCOVERY_SLOTS = 6, (1.0, 1.0)
_CREATOR_APPEAL, _ITEM_APPEAL = 0.5, 0.4  # the σ of each
_WEEK = 7


@dataclass(frozen=True)
class _Day:
    live: ArrayGraph  # an edge for each candidate
    views: Floats
    patience: Floats  # at its end


@dataclass(frozen=True)
class _Market:
    graph: ArrayGraph
    tickets: Ints  # creators, each as often as its chance of being drawn
    consumers: Ints  # who makes each of a day's requests
    appeal: Floats  # of each member
    favour: Floats  # (arms, members): each ranker's factor on the appeal

    def days(
        self, count: int, patience: Floats, ranker: Ranker, log: ArrayGraph | None, rng: np.random.Generator
    ) -> list[_Day]:
        consumer = np.repeat(self.consumers, _CANDIDATES)
        items, days = np.arange(len(consumer)), []
        starts = np.arange(len(self.consumers) + 1) * _CANDIDATES
        for _ in range(count):
            living = self.tickets[patience[self.tickets] > 0]
            producer = rng.choice(living if len(living) else self.tickets, len(consumer))
            appeal = self.appeal[producer] * rng.lognormal(0, _ITEM_APPEAL, len(consumer))
            live = replace(self.graph, producer=producer, consumer=consumer, p=appeal * self.favour[:, producer])
            present = 1.0 * (producer != consumer) * (patience[producer] > 0)
            logged = np.full(len(items), -1) if log is None else log.numbers_of(live)
            views = ranker(Candidates(live, logged, Requests(self.consumers, starts, items, present, _DISCOVERY_SLOTS)))
            got = live.by_producer(views)
            patience = np.where(patience > 0, patience + np.where(got > 0, got, -1), 0.0)
            days.append(_Day(live, views, patience))
        return days


@dataclass(frozen=True, kw_only=True)
class LeavingWorld(LivingWorld):
    suffixes: ClassVar = ("", "_binary", "_consumers")

    market: _Market
    patience: Floats  # when the experiment starts

    def play(self, ranker: Ranker, rng: np.random.Generator) -> History:
        days = self.market.days(2 * _WEEK, self.patience, ranker, self.log, rng)
        responses = [
            rng.poisson(0.1 * np.log1p([day.patience for day in days]).sum(axis=0)),
            days[-1].patience > 0,
            np.log1p(sum(day.live.by_consumer(day.views * day.live.p[0]) for day in days)),
        ]
        producer = np.concatenate([day.live.producer[day.views > 0] for day in days])
        consumer = np.concatenate([day.live.consumer[day.views > 0] for day in days])
        return History(producer, consumer, {"views": np.ones(len(producer))}, np.column_stack(responses))


def _logged(days: list[_Day], favour: Floats, graph: ArrayGraph) -> ArrayGraph:
    """Log every candidate of these days, with its scores summed for each pair."""
    producer, consumer, appeal = (
        np.concatenate(parts)
        for parts in zip(*((day.live.producer, day.live.consumer, day.live.p[0]) for day in days), strict=True)
    )
    log = replace(from_pairs(graph.members, producer, consumer), side=graph.side, cluster=graph.cluster)
    number = log.numbers_of(replace(log, producer=producer, consumer=consumer))
    scores = np.bincount(number[number >= 0], appeal[number >= 0], len(log.producer))
    return log.scored(*(scores * favour[:, log.producer]))


def leaving_world(graph: ArrayGraph, seed: int = 0, draws: int = TRUTH_DRAWS) -> LeavingWorld:
    """Build a world in which creators leave.

    The graph gives the creators and the consumers. A creator is drawn by about the fourth root of its degree.
    """
    rng, arms = named_rng(seed, "creators"), len(graph.p)
    creators, consumers = np.flatnonzero(graph.producer_degree), np.flatnonzero(graph.consumer_degree)
    market = _Market(
        graph=graph,
        tickets=np.repeat(creators, np.rint(3 * graph.producer_degree[creators] ** 0.25).astype(int)),
        consumers=np.sort(np.resize(rng.permutation(consumers), max(len(creators) // 2, 1))),
        appeal=rng.lognormal(0, _CREATOR_APPEAL, graph.members),
        favour=np.ones((arms, graph.members)),
    )
    patience = np.where(graph.producer_degree > 0, rng.integers(5, 16, graph.members), 0).astype(float)
    settling = market.days(_WEEK, patience, launched(0), None, rng)
    logged = market.days(_WEEK, settling[-1].patience, launched(0), None, rng)
    first_views = np.sum([day.live.by_producer(day.views) for day in settling], axis=0)
    favour = (1 + first_views) ** np.where(np.arange(arms) > 0, -0.4, 0.0)[:, None]
    log = _logged(logged, favour, graph)
    known = (log.producer_degree > 0) | (log.consumer_degree > 0)
    return LeavingWorld(
        name="leaving",
        log=log,
        exists=known,
        known=known,
        draws=draws,
        market=replace(market, favour=favour),
        patience=logged[-1].patience * known,
    )
