"""Assign, a pilot week, six redesigns of a feed that sorts and moves, and the readout.

The feed here shares no code with the simulation's. It is served by the operations page's own example.
"""

import datetime as dt
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from oasis_spark import api
from oasis_spark.simulation.reading import analyse
from oasis_spark.simulation.trials import Delivered, Trial, record
from oasis_spark.simulation.worlds.graph import from_pairs
from tests.support import cells_of, codes, config, serving_example, spark_hash, uniform_hash

MEMBERS, FOLLOWS, SHOWN = 10_000, 12, 5
DATES = [dt.date(2026, 3, day) for day in (9, 12, 16, 19, 23, 26)]
DAYS = [3, 4, 3, 4, 3, 4]


class Feed:
    """Each member makes one request in a period. Between periods, two in five of its candidates are replaced."""

    def __init__(self, rng):
        self.rng, self.quality, fame = rng, rng.normal(0, 0.5, MEMBERS), 1 + rng.pareto(1.5, MEMBERS)
        self.chance, self.favour = fame / fame.sum(), fame**-0.6
        self.follows = rng.choice(MEMBERS, (MEMBERS, FOLLOWS), p=self.chance)

    def requests(self):
        fresh = self.rng.choice(MEMBERS, self.follows.shape, p=self.chance)
        self.follows = np.where(self.rng.random(fresh.shape) < 0.4, fresh, self.follows)
        rows = pd.DataFrame({"producer": self.follows.ravel(), "consumer": np.arange(MEMBERS).repeat(FOLLOWS)})
        rows = rows[rows.producer != rows.consumer].drop_duplicates(ignore_index=True)
        rows["s0"] = np.exp(self.quality[rows.producer] + self.rng.normal(0, 0.5, len(rows)))
        return rows.assign(s1=rows.s0 * self.favour[rows.producer])

    def expected_likes(self, rows, scores):
        position = pd.Series(scores).groupby(rows.consumer).rank(ascending=False, method="first")
        return (position <= SHOWN) * np.exp(self.quality[rows.producer]) / position


def served_scores(rows, run):
    serve, settings = serving_example()["serve"], json.loads((run / "manifest.json").read_text())["settings"]
    boosts = pd.read_parquet(run / "boosts").set_index(["producer", "consumer"]).boost.to_dict()
    producer_boosts = pd.read_parquet(run / "producer_boosts").set_index("producer").boost.to_dict()
    requests = {}
    for producer, consumer, control, treatment in rows.astype({"producer": str, "consumer": str}).to_numpy():
        scores = requests.setdefault(consumer, {"a0": {}, "a1": {}})
        scores["a0"][producer], scores["a1"][producer] = control, treatment
    answers = (serve(settings, consumer, scores, boosts, producer_boosts) for consumer, scores in requests.items())
    return np.array([score for answer in answers for score in answer.values()])


def read_out_in_memory(settings, cell, logs, feedback, y):
    """A producer's children are those of every run, and its degree is the first run's."""
    everything, rng = pd.concat(logs), np.random.default_rng(0)
    graph = from_pairs(MEMBERS, everything.producer.to_numpy(), everything.consumer.to_numpy())
    graph = graph.scored(graph.strength, graph.strength)
    trial = Trial(
        graph, cell, graph.p[0], np.ones(len(graph.producer)), 2 * uniform_hash("jitter:test", range(MEMBERS)) - 1
    )
    pairs = feedback[cell[feedback.producer] >= 0].groupby(["producer", "consumer"], as_index=False).sum()
    delivered = Delivered(*(pairs[name].to_numpy() for name in ("producer", "consumer", "feedback")))
    seen = record(trial, delivered, y[:, None], rng, None, np.zeros(MEMBERS, int))
    bucket, degree = spark_hash(map(str, range(MEMBERS)), "bucket 0", 512), np.bincount(logs[0].producer, None, MEMBERS)
    members = replace(seen.members, bucket=bucket[cell >= 0], degree=degree[cell >= 0])
    return {row.estimator: row for row in analyse(replace(seen, members=members, bucket=bucket), settings).effects}


@pytest.mark.slow
def test_an_experiment_from_pilot_to_readout(spark, tmp_path):
    rng, out = np.random.default_rng(0), tmp_path / "experiment"
    steering = "compensation.targets=pooled", "compensation.new_edges=true", "compensation.jitter=0.3"
    window = "edges.time=day", "edges.window_days=1", 'accept=["no_moderator"]'
    settings = config(*steering, *window, "solver.method=projection", "estimate.bootstrap=100")
    assigned = api.assign(spark, spark.range(MEMBERS).toDF("member"), settings, out=out).toPandas()
    cell = cells_of(assigned.replace("pool", "compensating").set_index("member"), settings, MEMBERS)
    treated, feed = cell >= 2, Feed(rng)

    rows, logs, delivered, launched = feed.requests(), [], [], np.zeros((2, MEMBERS))
    for date, days in zip(DATES, DAYS, strict=True):
        # The log has only the scores of the ranker that each consumer was served.
        partition, mine = tmp_path / "log" / f"day={date - dt.timedelta(days=1)}", treated[rows.consumer]
        partition.mkdir(parents=True)
        rows.assign(s0=rows.s0.mask(mine), s1=rows.s1.where(mine)).to_parquet(partition / "part.parquet", index=False)
        manifest = api.design(spark, tmp_path / "log", settings, as_of=date, out=out).manifest
        assert manifest["counts"]["edges"] == len(rows)
        assert not {"scores_track_boosts", "new_edges"} & set(codes(manifest))
        if logs:
            assert manifest["new_edges"] == {"share": pytest.approx(0.4, abs=0.03), "source": "previous_run"}
        logs.append(rows)

        rows = feed.requests()
        likes = rng.poisson(days * feed.expected_likes(rows, served_scores(rows, out / str(date))))
        delivered.append(rows.assign(feedback=likes)[likes > 0])
        for arm, scores in enumerate((rows.s0, rows.s1)):
            launched[arm] += np.bincount(rows.producer, days * feed.expected_likes(rows, scores), MEMBERS)

    feedback = pd.concat(delivered)[["producer", "consumer", "feedback"]]
    total = np.bincount(feedback.producer, feedback.feedback, MEMBERS)
    y = np.log1p(total) + feed.quality + 0.1 * treated + rng.normal(0, 0.2, MEMBERS)
    truth = 0.1 + np.diff(np.log1p(rng.poisson(launched, (50, 2, MEMBERS))).mean(axis=(0, 2)))[0]
    responses = spark.createDataFrame(pd.DataFrame({"member": np.arange(MEMBERS), "y": y}))
    feedback.to_parquet(tmp_path / "feedback.parquet", index=False)
    overrides = ["estimate.last_day=2026-03-29"]
    result = api.estimate(spark, out, responses, feedback=tmp_path / "feedback.parquet", overrides=overrides)

    rows, diagnostics = {row.estimator: row for row in result.effects.collect()}, result.diagnostics
    assert diagnostics["headline"] == "dose"
    assert not diagnostics["withheld"]
    assert abs(rows["dose"].effect - truth) < 3 * rows["dose"].std_error < truth / 2
    assert abs(rows["classic"].effect - truth) > 3 * rows["classic"].std_error
    # Chance leaves that much room, so the job is also held to the same readout made without Spark.
    for name, expected in read_out_in_memory(settings, cell, logs, feedback, y).items():
        assert (rows[name].effect, rows[name].std_error) == pytest.approx((expected.effect, expected.std_error), 1e-5)
    assert [run["days"] for run in diagnostics["runs"]] == DAYS
    assert not {"population_after_pilot", "boosts_not_served", "new_edges"} & set(codes(diagnostics))
    states = [row.state for row in api.status(spark, out, as_of="2026-03-24").collect()]
    assert states == [*["past"] * 4, "current", "scheduled"]
