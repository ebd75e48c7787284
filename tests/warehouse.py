"""A feed whose tables are as a warehouse has them, with a known effect. It shares no code with the product.

Creators and viewers are each numbered from 1, so their ids overlap. The candidate ranker favours small creators.
"""

import numpy as np
import pandas as pd

START = pd.Timestamp("2026-03-02")
LIKES = 4.0  # that a viewer gives in a day, on average
SESSIONS_EFFECT = 0.5  # of the candidate, on a viewer


class Warehouse:
    def __init__(self, creators, viewers, seed=0, follows=10):
        self.rng = rng = np.random.default_rng(seed)
        self.creators, self.viewers = np.arange(1, creators + 1), np.arange(1, viewers + 1)
        popularity = rng.lognormal(0, 1, creators)
        authors = rng.choice(self.creators, viewers * follows, p=popularity / popularity.sum())
        pairs = pd.DataFrame({"viewer_id": np.repeat(self.viewers, follows), "author_id": authors}).drop_duplicates()
        pairs["prod_score"] = rng.lognormal(-3, 0.5, len(pairs))
        pairs["cand_score"] = pairs.prod_score / pairs.groupby("author_id").viewer_id.transform("size") ** 0.9
        self.pairs = pairs.reset_index(drop=True)

    def requests(self, first_day, days):
        """One for each viewer and day. A creator has something to show in half of them."""
        rows = pd.concat([self.pairs.assign(day=day) for day in range(first_day, first_day + days)], ignore_index=True)
        rows = rows[self.rng.random(len(rows)) < 0.5].reset_index(drop=True)
        rows["shown_at"] = START + pd.to_timedelta(rows.day, "D") + pd.to_timedelta(rows.viewer_id * 7 % 1440, "min")
        return rows.astype({"shown_at": "datetime64[us]"})

    def impressions(self, pilot_share=1.0, days=7):
        """The week before the start. Only the viewers of the pilot have the candidate's score."""
        rows = self.requests(-days, days).drop(columns="day")
        in_pilot = self.rng.random(len(self.viewers) + 1) < pilot_share
        return rows.assign(cand_score=rows.cand_score.where(in_pilot[rows.viewer_id]))

    def _rates(self, requests, score):
        return LIKES * score / score.groupby([requests.viewer_id, requests.day]).transform("sum")

    def likes(self, requests, score):
        """A row for each."""
        times = self.rng.poisson(self._rates(requests, score).fillna(0))
        rows = requests.loc[requests.index.repeat(times), ["viewer_id", "author_id", "shown_at"]]
        later = pd.to_timedelta(self.rng.integers(0, 60_000, len(rows)), "ms")
        return rows.assign(liked_at=(rows.shown_at + later).astype("datetime64[us]")).drop(columns="shown_at")

    def _posts(self, likes):
        return 3 * np.log1p(likes)

    def creator_metrics(self, likes):
        got = likes.author_id.value_counts().reindex(self.creators, fill_value=0).to_numpy()
        return pd.DataFrame({"user_id": self.creators, "posts": self._posts(got) + self.rng.normal(5, 1, len(got))})

    def viewer_metrics(self, is_treated):
        sessions = self.rng.normal(10, 1, len(self.viewers)) + SESSIONS_EFFECT * is_treated
        return pd.DataFrame({"user_id": self.viewers, "sessions": sessions})

    def effect_on_posts(self, requests, creators):
        """Of a launch, on these creators' mean."""

        def launched(score):
            rate = self._rates(requests, requests[score]).groupby(requests.author_id).sum().reindex(creators).fillna(0)
            return self._posts(self.rng.poisson(rate.to_numpy(), (200, len(rate)))).mean()

        return launched("cand_score") - launched("prod_score")


def serve(run, requests):
    """A ranker that knows the experiment only through `oasis_spark.serving`. Returns its log and its scores."""
    arm = requests.viewer_id.map({viewer: run.arm(viewer) for viewer in requests.viewer_id.unique()})
    boost = [run.factor(*pair) for pair in zip(requests.author_id, requests.viewer_id, strict=True)]
    rows = requests.assign(arm=arm, boost=boost)
    return rows.assign(score=rows.cand_score.where(arm == "treatment", rows.prod_score) * rows.boost)
