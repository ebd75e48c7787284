"""A marketplace that is served day by day, and uses nothing of the product but `oasis_spark.serving`.

Buyers look more at the sellers whom they like, and a seller lists in proportion to its views. Everything grows by the
day, so that members who are compared over different days would differ with no treatment at all.
"""

import datetime as dt

import numpy as np
import pandas as pd

from oasis_spark import api

START, NAMES = dt.date(2026, 3, 2), ["control", "treatment"]
CANDIDATES, ATTENTION = 10, np.array([1, 0.6, 0.4, 0.3, 0.2, 0, 0, 0, 0, 0]) / 2.5


def day(number):
    return START + dt.timedelta(days=number)


def settings(name, method, *overrides, ranker="first"):
    arms = [
        {"name": arm, "score": score, "measured": 0.1, "shadow": 0.05}
        for arm, score in zip(NAMES, ["base", ranker], strict=True)
    ]
    compensation = {"method": method} | ({"rate": 0.7, "jitter": 0.5} if method == "boosts" else {})
    given = {"name": name, "arms": arms, "edges": {"bipartite": True}, "compensation": compensation}
    return api.load_config(
        given | {"solver": {"method": "projection"}, "estimate": {"bootstrap": 20, "covariates": [f"before_{method}"]}},
        overrides,
    )


class Feed:
    def __init__(self, sellers, buyers, seed=0):
        self.sellers, self.buyers, self.rng = sellers, buyers, np.random.default_rng(seed)
        offsets = np.cumsum(self.rng.integers(1, sellers // CANDIDATES, (buyers, CANDIDATES)), axis=1)
        self.seller = (self.rng.integers(sellers, size=(buyers, 1)) + offsets) % sellers
        fifth = self.seller % 5
        self.appeal = np.choose(fifth, [2.0, 3.0, 0.2, 1.0, 1.0])
        base = self.rng.lognormal(0, 0.4, self.seller.shape)
        # Each ranker favours another fifth of the sellers. The last favours those whom buyers dislike.
        self.scores = {"base": base} | {
            name: base * np.where(fifth == k, 3.0, 1.0) for k, name in enumerate(["first", "second", "poor"])
        }
        self.rows = {"responses": [], "feedback": [], "served": []}

    def edges(self):
        buyer = np.repeat(np.arange(self.buyers), CANDIDATES)
        scores = {name: score.ravel() for name, score in self.scores.items()}
        return pd.DataFrame({"producer": self.seller.ravel(), "consumer": buyer, **scores})

    @staticmethod
    def growth(number):
        return 1 + 0.1 * number

    def _attention(self, ranker, method):
        score = self.scores[ranker]
        if method == "boosts":
            return score / score.sum(axis=1, keepdims=True)
        return ATTENTION[np.argsort(np.argsort(-score, axis=1), axis=1)]

    def lift(self, ranker, method):
        """The true lift of a launch, which is the same in every metric and on every day."""
        launched, control = ((self._attention(each, method) * self.appeal).sum() for each in (ranker, "base"))
        return launched / control - 1

    def _boosted(self, run, buyer, ranker):
        sellers, arm = self.seller[buyer].tolist(), run.arm(buyer) if run else NAMES[0]
        boost = (
            np.array([run.factor(each, buyer) for each in sellers])
            if run and run.in_pool(buyer)
            else np.ones(CANDIDATES)
        )
        score = self.scores["base" if arm == NAMES[0] else ranker][buyer] * boost
        return score / score.sum(), {"arm": np.full(CANDIDATES, arm), "boost": boost}

    def _merged(self, run, buyer, ranker, number):
        sellers, rankers = self.seller[buyer].tolist(), dict(zip(NAMES, ["base", ranker], strict=True))
        wanted = run.rankers(buyer) if run else NAMES[:1]
        lists = {name: np.argsort(-self.scores[rankers[name]][buyer]).tolist() for name in wanted}
        shown = run.merge(buyer, lists, sellers.__getitem__, f"{number}-{buyer}") if run else lists[NAMES[0]]
        logged = {"position": np.argsort(shown) + 1.0, "request": np.full(CANDIDATES, f"{number}-{buyer}")}
        for name in NAMES:
            logged[f"position_{name}"] = np.argsort(lists[name]) + 1.0 if name in lists else np.full(CANDIDATES, np.nan)
        return ATTENTION[np.argsort(shown)], logged

    def serve(self, number, method, serving):
        """Play one day. `serving` gives a buyer's run or None, and the ranker behind that run's treatment."""
        attention, logged, date = np.empty(self.seller.shape), [], day(number)
        for buyer in range(self.buyers):
            run, ranker = serving(buyer)
            if method == "boosts":
                attention[buyer], columns = self._boosted(run, buyer, ranker)
            else:
                attention[buyer], columns = self._merged(run, buyer, ranker, number)
            if buyer % 8 == number % 8:
                logged.append(columns | {"producer": self.seller[buyer], "consumer": np.full(CANDIDATES, buyer)})
        log = pd.DataFrame({name: np.concatenate([each[name] for each in logged]) for name in logged[0]})
        self.rows["served"].append(log.assign(time=pd.Timestamp(f"{date} 12:00", tz="UTC").as_unit("us")))

        views = self.rng.poisson(2 * self.growth(number) * attention * self.appeal)
        feedback = self.edges()[["producer", "consumer"]].assign(feedback=views.ravel(), day=date)
        self.rows["feedback"].append(feedback[feedback.feedback > 0])
        got = np.bincount(self.seller.ravel(), views.ravel(), self.sellers)
        listings = {
            "member": [f"p:{k}" for k in range(self.sellers)],
            "listings": got * self.rng.gamma(25, 0.04, self.sellers),
        }
        views = {"member": [f"c:{k}" for k in range(self.buyers)], "views": views.sum(axis=1)}
        self.rows["responses"] += [pd.DataFrame(each).assign(day=date) for each in (listings, views)]

    def export(self, folder):
        """Write the tables so far, and return their paths by name."""
        tables = self.rows | {"traits": self._traits()}
        for name, parts in tables.items():
            pd.concat(parts, ignore_index=True).to_parquet(folder / f"{name}.parquet")
        return {name: folder / f"{name}.parquet" for name in tables}

    def _traits(self):
        """What each member got or gave before the experiment, in feeds of either kind."""
        sides = [
            {"member": [f"{side}:{k}" for k in range(size)]} for side, size in (("p", self.sellers), ("c", self.buyers))
        ]
        for method in ("placement", "boosts"):
            views = np.random.default_rng(0).poisson(50 * self._attention("base", method) * self.appeal)
            sides[0][f"before_{method}"] = np.bincount(self.seller.ravel(), views.ravel(), self.sellers)
            sides[1][f"before_{method}"] = views.sum(axis=1)
        sides[0]["kind"], sides[1]["kind"] = np.where(np.arange(self.sellers) % 5 == 1, "liked", "other"), "buyer"
        return list(map(pd.DataFrame, sides))


def assert_holds(rows, lift, metrics=("listings", "views"), clearly=True):
    """Each total effect is within three standard errors of the planted lift, and those are narrow enough to mean it."""
    totals = rows[rows.headline]
    assert set(totals.metric) == set(metrics), rows
    for row in totals.itertuples():
        error = row.std_error / row.control_mean
        assert abs(row.lift - lift) < 3 * error, (row, lift)
        assert not clearly or 2 * error < abs(lift), (row, lift)
