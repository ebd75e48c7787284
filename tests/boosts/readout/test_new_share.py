"""The share of feedback on pairs that the run in force lacked, against the share that each world was made with."""

import numpy as np
import pandas as pd
import pytest

from oasis_spark import api
from oasis_spark.boosts.stats.delivery import share_before_logged
from tests.support import config, edge_frame, repeat_run, uneven_graph

EDGES = edge_frame(uneven_graph(600, 0, arms=2))
DATED = "feedback.time=day"


def new_edges(spark, folder, feedback, *overrides):
    responses = spark.createDataFrame(pd.DataFrame({"member": range(600), "y": np.arange(600) % 7}))
    found = api.estimate(spark, folder, responses, feedback=spark.createDataFrame(feedback), overrides=overrides)
    return found.diagnostics["new_edges"]


def from_producers_in_arms(folder, feedback):
    members = pd.read_parquet(min(folder.glob("2*")) / "members").dropna(subset="arm")
    return feedback[feedback.producer.astype(str).isin(members.member)]


@pytest.mark.parametrize(("every", "overrides"), [(4, [DATED]), (4, []), (100, [])])
def test_the_share_does_not_grow_with_the_runs(spark, tmp_path, every, overrides):
    """Ten runs have the same log, and one pair in so many is in none."""
    is_new = np.arange(len(EDGES)) % every == 0
    settings = config("solver.method=projection")
    api.design(spark, spark.createDataFrame(EDGES[~is_new]), settings, as_of="2026-03-02", out=tmp_path)
    days = repeat_run(tmp_path / "2026-03-02", 10)
    feedback = pd.concat(EDGES.assign(feedback=1.0, day=day, is_new=is_new) for day in days)
    found = new_edges(spark, tmp_path, feedback.drop(columns="is_new"), *overrides)
    assert found["share"] == pytest.approx(from_producers_in_arms(tmp_path, feedback).is_new.mean())
    assert found["observed"] == (every == 4)


def test_with_times_a_pair_is_new_on_just_the_days_when_the_run_in_force_lacks_it(spark, tmp_path):
    """Every pair is in some run, so only the days can show that any was new."""
    rng, feedback = np.random.default_rng(0), []
    for k, day in enumerate(["2026-03-02", "2026-03-05"]):
        is_logged = np.arange(len(EDGES)) % 4 != k
        api.design(
            spark, spark.createDataFrame(EDGES[is_logged]), config("solver.method=projection"), as_of=day, out=tmp_path
        )
        feedback.append(EDGES.assign(feedback=rng.random(len(EDGES)), day=day, is_new=~is_logged))
    rows = from_producers_in_arms(tmp_path, pd.concat(feedback))
    found = new_edges(spark, tmp_path, rows.drop(columns="is_new"), DATED)
    assert found["share"] == pytest.approx(np.average(rows.is_new, weights=rows.feedback))
    assert (found["share_in_no_run"], found["observed"]) == (0, True)


def test_without_times_a_pair_is_new_during_the_run_before_the_one_that_logs_it():
    # Of four runs, pair 0 is in all, pair 1 in the last two, pair 2 in only the second and pair 3 in only the first.
    pair, run = np.array([0, 0, 0, 0, 1, 1, 2, 3]), np.array([0, 1, 2, 3, 2, 3, 1, 0])
    shares = share_before_logged(pair, run, np.array([0.1, 0.2, 0.3, 0.4]), 4)
    assert shares == pytest.approx([0, 0.2 / 0.9, 1, 0])
