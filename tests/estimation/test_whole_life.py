"""Assign, a pilot week, six redesigns on a drifting graph, and the readout."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from oasis_spark import api
from oasis_spark.inference.doses import DOSES, Doses
from oasis_spark.inference.members import Members
from oasis_spark.simulation.worlds import paper_worlds
from tests.inference.support import effects
from tests.support import cells_of, config, spark_hash

MEMBERS = 10_000
DATES = [dt.date(2026, 3, day) for day in (9, 12, 16, 19, 23, 26)]
DAYS = np.array([3, 4, 3, 4, 3, 4])


def members_in_pandas(cell, feedback, y):
    """What the job should know of each member in an arm, from the feedback on every edge of every run."""
    edges = feedback.groupby(["producer", "consumer"], as_index=False).sum()
    within = edges[cell[edges.producer] // 2 == cell[edges.consumer] // 2]
    zeros, nothing = np.zeros(MEMBERS, int), np.empty((MEMBERS, 0))
    return Members(
        bucket=spark_hash(map(str, range(MEMBERS)), "bucket 0", 512),
        side=zeros,
        cell=cell.astype(int),
        traits=nothing,
        covariates=nothing,
        values=y[:, None],
        doses=Doses(**dict.fromkeys(DOSES, zeros)),
        direction=zeros,
        jitter=zeros,
        exposure=np.bincount(edges.producer, edges.feedback, MEMBERS),
        children=np.bincount(edges.producer, minlength=MEMBERS),
        arm_children=np.bincount(within.producer, minlength=MEMBERS),
        arm_exposure=np.bincount(within.producer, within.feedback, MEMBERS),
        arm_squares=np.bincount(within.producer, within.feedback**2, MEMBERS),
    )[cell >= 0]


def test_an_experiment_from_pilot_to_readout(spark, tmp_path):
    world, rng = paper_worlds(21, MEMBERS)[2], np.random.default_rng(0)
    network, out = world.network, tmp_path / "experiment"
    graph = pd.DataFrame(
        {
            "producer": network.producer,
            "consumer": network.consumer,
            "s0": network.p[0],
            "s1": network.p[1],
            "alpha": world.level,
        }
    )
    settings = config("compensation.targets=pilot", "edges.time=day", "edges.window_days=3", "solver.method=projection")
    assigned = api.assign(spark, spark.range(MEMBERS).toDF("member"), settings, out=out).toPandas()
    arm = assigned.astype({"member": int}).set_index("member").arm.sort_index()
    treated = (arm == "a1").to_numpy()

    def total(rows, values):
        return np.bincount(rows.producer, rows.alpha * values, MEMBERS)

    delivered, ideal = [], np.zeros((2, MEMBERS))
    for date, weight in zip(DATES, DAYS / DAYS.sum(), strict=True):
        rows = graph[rng.random(len(graph)) < 0.9].copy()  # edges come and go, and scores wander
        rows[["s0", "s1"]] *= rng.lognormal(0, 0.1, (len(rows), 1))
        p = rows[["s0", "s1"]] / rows.groupby("consumer")[["s0", "s1"]].transform("sum")
        ideal += weight * np.array([total(rows, p.s0), total(rows, p.s1)])
        # The log has only the scores of the ranker that each consumer was served.
        partition = tmp_path / "log" / f"day={date - dt.timedelta(days=1)}"
        partition.mkdir(parents=True)
        mine = treated[rows.consumer]
        rows.assign(s0=rows.s0.mask(mine), s1=rows.s1.where(mine)).drop(columns="alpha").to_parquet(
            partition / "part.parquet", index=False
        )

        run = api.design(spark, tmp_path / "log", settings, as_of=date, out=out)
        assert run.manifest["counts"]["edges"] == len(rows)
        assert not {"scores_track_boosts"} & {warning["code"] for warning in run.manifest["warnings"]}
        # The ranker: multiply by the boosts, and renormalise.
        boosts = pd.read_parquet(out / str(date) / "boosts").astype({"producer": int, "consumer": int})
        score = rows.s1.where(mine, rows.s0) * rows.merge(boosts, how="left").boost.fillna(1).to_numpy()
        delivered.append(
            rows.assign(feedback=weight * rows.alpha * score / score.groupby(rows.consumer).transform("sum"))
        )

    feedback = pd.concat(delivered)[["producer", "consumer", "feedback"]]
    y = np.bincount(feedback.producer, feedback.feedback, MEMBERS) + 0.1 * treated + rng.normal(0, 0.2, MEMBERS)
    truth = 0.1 + (ideal[1] - ideal[0]).mean()
    responses = spark.createDataFrame(pd.DataFrame({"member": np.arange(MEMBERS), "y": y}))
    feedback.to_parquet(tmp_path / "feedback.parquet", index=False)
    overrides = ["estimate.last_day=2026-03-29", "estimate.bootstrap=100"]
    result = api.estimate(spark, out, responses, feedback=tmp_path / "feedback.parquet", overrides=overrides)

    rows = {row.estimator: row for row in result.effects.collect()}
    headline = rows[result.diagnostics["headline"]]
    assert abs(headline.effect - truth) < 3 * headline.std_error < truth
    # Chance leaves that much room, so the job is also held to the same readout made without Spark.
    cell = cells_of(assigned.set_index("member"), settings, MEMBERS)
    expected = effects(members_in_pandas(cell, feedback, y))
    for name in ("importance", "unadjusted", "classic"):
        assert (rows[name].effect, rows[name].std_error) == pytest.approx(
            (expected[name].effect, expected[name].std_error)
        )
    assert abs(rows["classic"].effect - truth) > 3 * rows["classic"].std_error
    assert [run["days"] for run in result.diagnostics["runs"]] == DAYS.tolist()
    assert "population_after_pilot" not in [warning["code"] for warning in result.diagnostics["warnings"]]
    assert [row.state for row in api.status(spark, out, as_of="2026-03-24").collect()] == ["past"] * 4 + [
        "current",
        "scheduled",
    ]
