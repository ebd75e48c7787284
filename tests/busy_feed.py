"""A feed of whole requests, with few or many candidates in each. Of the product, it uses only `serving`.

Each viewer follows some creators, and makes one request a day. Arrays over pairs have the shape (viewers, follows).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from oasis_spark.serving import Run

START = pd.Timestamp("2026-03-02")
NINE_PLACES = (1.0, 0.67, 0.41, 0.29, 0.21, 0.17, 0.14, 0.12, 0.08)
WITH_AN_AD = (1.0, 0.7, 0.0, 0.38, 0.3, 0.22, 0.17, 0.13, 0.1, 0.08)


@dataclass(frozen=True)
class BusyFeed:
    candidates: int  # in an average request
    seed: int
    creators: int = 4_000
    viewers: int = 10_000
    places: tuple | None = (
        NINE_PLACES  # the attention at each position, with 0 for an ad. None: in proportion to scores
    )
    favour: float = 0.3  # the candidate ranker divides scores by the creator's audience to this power
    items: int = 1  # that a creator can have in one request
    cap: int | None = None  # on the items of one creator that are shown
    presence: float = 0.5  # the chance that each of those items is there
    quality: float = 0.3  # the σ of a hidden quality, which raises a creator's scores, likes and posts
    luck: float = 0.3  # the σ of an item's own factor, which both rankers share
    discord: float = 0.0  # the σ of a further factor that only the candidate ranker sees. For `two_rankers`
    uneven: bool = False  # viewers follow from a fifth as many creators as the keenest, up to as many

    def _rng(self, part):
        return np.random.default_rng([self.seed, part])

    @cached_property
    def author(self):
        """Each viewer's creators, in order, and then −1 where a viewer follows fewer."""
        rng, follows = self._rng(0), round(self.candidates / self.presence / self.items / (0.6 if self.uneven else 1))
        popularity = rng.lognormal(0, 1, self.creators)
        author = rng.choice(self.creators, (self.viewers, follows), p=popularity / popularity.sum())
        if self.uneven:
            author[np.arange(follows) > rng.uniform(0.2, 1, (self.viewers, 1)) * follows] = -1
        author.sort(axis=1)
        return np.where(np.diff(author, axis=1, prepend=-1) > 0, author, -1)

    @cached_property
    def talent(self):
        return self._rng(1).normal(0, self.quality, self.creators)

    @cached_property
    def scores(self):
        """Under the control and under the candidate."""
        control = self._rng(2).lognormal(-3, 0.5, self.author.shape) * np.exp(self.talent[self.author])
        audience = np.maximum(self.by_creator(np.ones(self.author.shape)), 1)
        return np.array([control, control / audience[self.author] ** self.favour]) * (self.author >= 0)

    @property
    def settings(self):
        """For an experiment that is designed from `log`, without a replay."""
        edges = {"producer": "author_id", "consumer": "viewer_id", "time": "shown_at", "bipartite": True}
        arms = [{"name": "control", "score": "prod_score"}, {"name": "treatment", "score": "cand_score"}]
        return {"name": f"busy-{self.seed}", "edges": edges, "arms": arms, "solver": {"method": "projection"}}

    @property
    def layout(self):
        """The overrides that have the design replay this feed."""
        cap = [f"edges.producer_cap={self.cap}"] if self.cap else []
        return ["edges.request=request_id", f"edges.attention={list(self.places)}", *cap]

    def by_creator(self, by_pair):
        return np.bincount(self.author[self.author >= 0], by_pair[self.author >= 0], self.creators)

    def requests(self, days, rng):
        """Each item's factor, or 0 if it is absent, with the shape (days, viewers, follows, items)."""
        shape = (days, *self.author.shape, self.items)
        is_there = (rng.random(shape, np.float32) < self.presence) & (self.author >= 0)[..., None]
        return np.exp(self.luck * rng.standard_normal(shape, np.float32)) * is_there

    def _ranked(self, requests, scores):
        """The items at the top of each request, best first, and whether each place is filled."""
        scored = requests * scores.astype(np.float32)[..., None]
        if self.cap:
            scored = scored * (np.argsort(np.argsort(-scored, axis=3), axis=3) < self.cap)
        scored = scored.reshape(*scored.shape[:2], -1)
        shown = min(np.count_nonzero(self.places), scored.shape[2])
        top = np.argpartition(-scored, shown - 1, axis=2)[..., :shown]
        top = np.take_along_axis(top, np.argsort(-np.take_along_axis(scored, top, 2), axis=2), 2)
        return top, np.take_along_axis(scored, top, 2) > 0

    def attention(self, requests, scores):
        """What each pair gets in each request, with the shape (days, viewers, follows)."""
        if self.places is None:
            scored = requests.sum(axis=3) * scores.astype(np.float32)
            return scored / np.maximum(scored.sum(axis=2, keepdims=True), 1e-30)
        top, is_filled = self._ranked(requests, scores)
        organic = np.array([weight for weight in self.places if weight], np.float32)[: top.shape[2]]
        got = np.zeros((*requests.shape[:2], requests.shape[2] * self.items), np.float32)
        np.put_along_axis(got, top, is_filled * organic / sum(self.places), 2)
        return got.reshape(requests.shape).sum(axis=3)

    def expected_likes(self, attention):
        """Of each pair, from its attention over all requests. A viewer gives about four in a day."""
        return 4 * attention * np.exp(self.talent[self.author] / 2)

    def posts(self, likes):
        """Of each creator, before noise."""
        return 5 + 3 * np.log1p(likes) + 2 * self.talent

    def two_rankers(self, days, rng):
        """The same requests as each ranker sees them."""
        requests = self.requests(days, rng)
        return requests, requests * np.exp(self.discord * rng.standard_normal(requests.shape, np.float32))

    def replay(self, folder, days, rng):
        """Serves fresh requests with an experiment's run, and returns what its manifest's `replay` foretells."""
        run, seen = Run.current(folder, START.date()), self.two_rankers(days, rng)
        plain = np.array([self.attention(*each).sum(axis=0) for each in zip(seen, self.scores, strict=True)])
        members, creators = pd.read_parquet(f"{folder}/{START.date()}/members"), np.arange(self.creators)
        of_viewers, of_creators = (
            members.set_index("member").reindex([f"{side}:{k}" for k in range(count)])
            for side, count in (("c", self.viewers), ("p", self.creators))
        )
        pool, is_measured = of_viewers.in_pool.eq(True).to_numpy(bool), of_creators.group.eq("measured").to_numpy(bool)
        arms, own_arm = (each.arm.eq("treatment").to_numpy(int) for each in (of_viewers, of_creators))
        factors = np.ones(self.author.shape)
        for viewer, follow in np.argwhere(pool[:, None] & is_measured[self.author] & (self.author >= 0)).tolist():
            factors[viewer, follow] = run.factor(int(self.author[viewer, follow]), viewer)

        unsteered = plain[arms, np.arange(self.viewers)]
        before, after = (self.attention(seen[0][:, pool], (self.scores[0] * each)[pool]) for each in (1, factors))
        served = unsteered.copy()
        served[pool] = after.sum(axis=0)
        at_launch = np.array([self.by_creator(each) for each in plain])[own_arm, creators][is_measured]

        def miss(attention):
            return np.abs(self.by_creator(attention)[is_measured] - at_launch).sum() / at_launch.sum()

        moved = np.abs(after - before).sum() / 2 / before.sum()
        return {"miss": miss(served), "miss_unsteered": miss(unsteered), "moved": float(moved)}

    def log(self, days, rng):
        """A row for each candidate of each request, for the days before the start."""
        requests, as_candidate = self.two_rankers(days, rng)
        day, viewer, follow, _ = place = np.nonzero(requests)
        return pd.DataFrame(
            {
                "request_id": day * self.viewers + viewer,
                "viewer_id": viewer,
                "author_id": self.author[viewer, follow],
                "shown_at": (START + pd.to_timedelta(day - days, "D")).astype("datetime64[us]"),
                "prod_score": requests[place] * self.scores[0, viewer, follow],
                "cand_score": as_candidate[place] * self.scores[1, viewer, follow],
            }
        )
