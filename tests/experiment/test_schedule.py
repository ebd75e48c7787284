"""Runs that were replaced or published late count for the days on which a ranker could serve them."""

import datetime as dt
import json
import os
import shutil

import numpy as np
import pandas as pd
import pytest

from oasis_spark import api
from oasis_spark.experiment.manifest import Manifest
from oasis_spark.experiment.runs import Run, schedule_of
from tests.support import FORMAT_1, by_estimator, codes, config, uniform_hash

MANIFEST = json.loads((FORMAT_1 / "experiment" / "2026-03-05" / "manifest.json").read_text())
EDGES = pd.read_csv(FORMAT_1 / "edges.csv")


def march(day):
    return dt.date(2026, 3, day)


def run(name, date, published, modified=None):
    """A name in capitals is of a run that was replaced. Days are of March."""
    stamp = {"published_at": f"{march(published)}T04:00:00+00:00"} if published else {}
    manifest = Manifest.model_validate(MANIFEST | {"as_of": str(march(date))} | stamp)
    return Run(name, manifest, dt.datetime(2026, 3, modified or 31, tzinfo=dt.UTC), name.isupper())


@pytest.mark.parametrize(
    ("runs", "end", "expected"),
    [
        ([("a", 5, 5), ("b", 8, 6)], 14, {"a": 5, "b": 8}),  # on time, and early
        ([("a", 5, 7), ("b", 8, 10)], 14, {"a": 7, "b": 10}),  # both late
        ([("a", 5, 5), ("x", 6, 12), ("b", 8, 8)], 14, {"a": 5, "b": 8}),  # back-dated
        ([("x", 1, 12), ("a", 5, 5)], 14, {"a": 5}),  # to before the start
        ([("B", 8, 8), ("a", 5, 5), ("b", 8, 10)], 14, {"a": 5, "B": 8, "b": 10}),  # overwritten
        ([("A", 5, 5), ("a", 5, 5)], 14, {"a": 5}),  # on its own day
        ([("A", 5, 5), ("a", 5, 12), ("b", 8, 8)], 14, {"A": 5, "b": 8}),  # once it was over
        ([("A", 5, 5), ("a", 5, 20)], None, {"A": 5, "a": 20}),
        ([("A", 5, 15), ("a", 5, 20), ("b", 8, 15)], 14, {"a": 5, "b": 8}),  # a replay
        ([("a", 5, 9), ("b", 8, 9)], None, {"a": 5, "b": 8}),  # whose responses have no time
        ([("a", 5, None, 5), ("x", 6, 20), ("b", 8, None, 8)], 14, {"a": 5, "b": 8}),  # older manifests
        ([("a", 5, None), ("b", 8, 20)], 14, {"a": 5, "b": 8}),  # in a replay
        ([("a", 5, None, 11), ("b", 8, None, 11)], 14, {"a": 5, "b": 8}),  # or copied in mid-experiment
    ],
)
def test_each_run_starts_when_a_ranker_could_first_serve_it(runs, end, expected):
    schedule = schedule_of([run(*each) for each in runs], end and march(end))
    assert [(each.path, start.day) for start, each in schedule] == list(expected.items())


def published_on(folder, day):
    path = folder / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"published_at": f"{march(day)}T04:00:00+00:00"}))


@pytest.fixture(scope="module")
def overwritten(spark, tmp_path_factory):
    """A released folder, whose run of the 5th was replaced on the 9th with one from other scores."""
    folder = shutil.copytree(FORMAT_1 / "experiment", tmp_path_factory.mktemp("late") / "experiment")
    for day in (2, 5):
        moment = dt.datetime(2026, 3, day, 4, tzinfo=dt.UTC).timestamp()
        os.utime(folder / str(march(day)) / "manifest.json", (moment, moment))
    began, edges = dt.datetime.now(dt.UTC), spark.createDataFrame(EDGES.assign(s1=EDGES.s1**2))
    design = api.design(spark, edges, config(share=0.15), as_of=march(5), out=folder, overwrite=True)
    assert began < dt.datetime.fromisoformat(design.manifest["published_at"]) < dt.datetime.now(dt.UTC)
    published_on(folder / "2026-03-05", 9)
    return folder


def test_a_readout_weighs_the_runs_that_were_served(spark, overwritten, tmp_path):
    """The same three runs, each published on its own date, give the same numbers."""
    [kept] = (overwritten / "_replaced").iterdir()
    plain = shutil.copytree(FORMAT_1 / "experiment", tmp_path / "plain")
    assert (kept / "manifest.json").read_bytes() == (plain / "2026-03-05" / "manifest.json").read_bytes()
    path = shutil.copytree(overwritten / "2026-03-05", plain / "2026-03-09") / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"as_of": "2026-03-09"}))
    late, on_time = (
        api.estimate(spark, folder, FORMAT_1 / "responses.csv", overrides=["estimate.last_day=2026-03-10"])
        for folder in (overwritten, plain)
    )
    assert [(run["as_of"][-2:], run["first_day"][-2:], run["days"]) for run in late.diagnostics["runs"]] == [
        ("02", "02", 3),
        ("05", "05", 4),
        ("05", "09", 2),
    ]
    assert set(codes(late.diagnostics)) - set(codes(on_time.diagnostics)) == {"run_published_late"}
    pd.testing.assert_frame_equal(by_estimator(late), by_estimator(on_time))


def test_rows_from_before_a_late_first_run_are_left_out(spark, tmp_path):
    folder = shutil.copytree(FORMAT_1 / "experiment", tmp_path / "experiment")
    published_on(folder / "2026-03-02", 4)
    members = pd.read_csv(FORMAT_1 / "responses.csv")
    rows = spark.createDataFrame(pd.concat(members.assign(day=march(day)) for day in range(2, 8)))
    found = api.estimate(spark, folder, rows, overrides=["responses.time=day"]).diagnostics
    assert found["period"] == {"first_day": "2026-03-04", "last_day": "2026-03-07"}
    assert [run["days"] for run in found["runs"]] == [1, 3]
    assert found["counts"]["rows_outside_period"] == 2 * len(members)


def test_check_holds_each_row_against_the_run_that_was_there_to_serve(spark, overwritten):
    pairs = EDGES[["producer", "consumer"]].astype(str)
    position = uniform_hash("test", pairs.consumer)
    pairs["arm"] = np.where((position >= 0.3) & (position < 0.6), "a1", "a0")

    def served(run, time):
        return pairs.merge(pd.read_parquet(run / "boosts"), how="left").fillna({"boost": 1}).assign(time=time)

    old, new = FORMAT_1 / "experiment" / "2026-03-05", overwritten / "2026-03-05"
    right = pd.concat([served(old, "2026-03-07 12:00"), served(new, "2026-03-10 12:00")])
    assert api.check(spark, overwritten, spark.createDataFrame(right)).agrees
    stale = api.check(spark, overwritten, spark.createDataFrame(served(old, "2026-03-10 12:00")))
    assert [mistake["code"] for mistake in stale.findings["mistakes"]] == ["stale_run"]
