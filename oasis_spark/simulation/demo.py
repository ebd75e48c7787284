"""A small marketplace with a known effect, whose files are a template for the user's own."""

from functools import partial

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from oasis_spark.config import Config
from oasis_spark.groups.cells import arm_served, in_arm
from oasis_spark.groups.columns import cell_of
from oasis_spark.serving import Run
from oasis_spark.simulation.worlds.feed import ATTENTION, SHOWN
from oasis_spark.simulation.worlds.graph import heavy_tailed
from oasis_spark.simulation.worlds.moving import FeedWorld, feed_worlds

SETTINGS = """\
# Would showing small creators more often pay off?
name = "small-creators"    # salts the assignment: a new name draws new groups

[[arms]]                   # the first arm is the control
name = "control"
score = "control_score"    # a column of the edge table
measured = 0.1             # shares of all members
shadow = 0.1

[[arms]]
name = "treatment"
score = "treatment_score"
measured = 0.1
shadow = 0.1

[compensation]
rate = 0.5                 # the share of the other members whose rankings may be nudged
new_edges = true           # also steer pairs that the log does not have
jitter = 0.3               # random steering, from which the readout learns what exposure does
"""
PLACEMENT = """\
# The same question, for a team that can run both rankers on a request. It needs no log and no scores.
name = "small-creators"

[[arms]]
name = "control"
measured = 0.1
shadow = 0.04

[[arms]]
name = "treatment"
measured = 0.1
shadow = 0.04

[compensation]
method = "placement"

[estimate]
covariates = ["engagement_before"]   # a column of --traits, which narrows the interval
"""
DECISION = """\
# For the readout: oasis estimate --config decision.toml
[estimate]
segments = ["producer_size"]   # small and large creators apart. A column of --traits works too

[decision]
goals = ["engagement"]         # a launch needs one of these to improve
# margins = { visits = 0.01 }  # and each of these to be shown at most 1% worse
# looks = ["2026-01-11", "2026-01-25"]   # the last days of the readouts that may decide
"""


def marketplace() -> FeedWorld:
    """Return a feed that sorts its items, with a third of its likes on pairs that the log lacks.

    Better creators score higher, get more likes and are more active, and none of that quality is recorded.
    """
    return feed_worlds(heavy_tailed(20_000, 15, seed=0), ["moving"], new_share=1 / 3)[0]


def edge_log(world: FeedWorld) -> pd.DataFrame:
    log = world.feed.log
    scores = {"control_score": log.p[0], "treatment_score": log.p[1]}
    return pd.DataFrame({"producer": log.producer, "consumer": log.consumer, **scores})


def earlier_responses(world: FeedWorld) -> pd.DataFrame:
    """Return everyone's responses, from a time when all had the control."""
    rng, members = np.random.default_rng(1), world.feed.live.members
    likes = world.feed.live.by_producer(world.likes(world.launched(0), rng))
    engagement = world.responses(np.zeros(members, int), likes, rng.normal(size=members))[:, 0]
    return pd.DataFrame({"member": np.arange(members), "engagement": engagement})


def _numbered(table: DataFrame) -> pd.DataFrame:
    """Collect a table, with its ids as numbers. The marketplace is small enough to collect, and its ids are numbers."""
    frame: pd.DataFrame = table.toPandas()
    return frame.astype({name: int for name in ("member", "producer", "consumer") if name in frame})


def play(
    world: FeedWorld, config: Config, groups: DataFrame, boosts: DataFrame, producer_boosts: DataFrame | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Serve a published design as a ranker would. `groups` is from `assign`. Returns the responses and the feedback."""
    live, rng = world.feed.live, np.random.default_rng(0)
    cells = _numbered(groups.select("member", cell_of(config, F.col("group"), F.col("arm")).alias("cell")))
    cell = cells.sort_values("member")["cell"].to_numpy()

    pairs = pd.DataFrame({"producer": live.producer, "consumer": live.consumer})
    factors = pairs.merge(_numbered(boosts), how="left")["boost"]
    if producer_boosts is not None:
        factors = factors.fillna(pairs.merge(_numbered(producer_boosts), how="left")["boost"])
    # Rounded, or the last digits of a factor near 0 would decide who is shown, and shift every later random draw.
    served = factors.fillna(1.0).round(6).to_numpy()
    likes = world.likes(partial(world.feed.served_attention, cell, served), rng)

    engagement = world.responses(arm_served(cell), live.by_producer(likes), rng.normal(size=live.members))[:, 0]
    responses = pd.DataFrame({"member": np.arange(live.members), "engagement": engagement})
    feedback = pairs.assign(feedback=likes.astype(int))
    return responses[in_arm(cell)], feedback[in_arm(cell)[live.producer] & (likes > 0)]


_LOGGED_EVERY = 30  # requests


def play_placement(world: FeedWorld, run: Run) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Serve a run of placement as a ranker would. Return the responses, and the ranker's log of some requests."""
    live, requests, rng = world.feed.live, world.feed.requests, np.random.default_rng(0)
    names, producer_of = ["control", "treatment"], live.producer[requests.edge].tolist()
    attention, log = np.zeros(len(live.producer)), []
    for number, consumer in enumerate(requests.consumer.tolist()):
        first, last = requests.starts[number : number + 2]
        ranked = (first + np.argsort(world.feed.ranks[:, first:last])).tolist()
        lists = {name: ranked[names.index(name)] for name in run.rankers(consumer)}
        shown = run.merge(consumer, lists, producer_of.__getitem__, request=number)[:SHOWN]
        attention[requests.edge[shown]] += ATTENTION[: len(shown)]
        if number % _LOGGED_EVERY == 0:
            columns = {"position": shown} | {f"position_{name}": lists.get(name, []) for name in names}
            for item in range(first, last):
                positions = {name: each.index(item) + 1 if item in each else None for name, each in columns.items()}
                log.append({"request": number, "consumer": consumer, "producer": producer_of[item], **positions})

    likes = live.by_producer(rng.poisson(attention * world.feed.appeal).astype(float))
    arm = np.array([names.index(run.arm(member)) for member in range(live.members)])
    engagement = world.responses(arm, likes, rng.normal(size=live.members))[:, 0]
    responses = pd.DataFrame({"member": np.arange(live.members), "engagement": engagement})
    return responses, pd.DataFrame(log, dtype="Int64")
