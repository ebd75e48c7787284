"""Stopping and ending, as today's client and the released one see them."""

import datetime as dt
import json
import os
import shutil
import subprocess
import sys

import pandas as pd
import pytest

from oasis_spark import api
from oasis_spark.experiment.publish import Slot
from oasis_spark.runtime.session import with_settings
from oasis_spark.serving import Layer, Reloader, Run, RunError
from tests.serving.runs import CASES, write_run
from tests.support import FIXTURES, FORMAT_1, SIX, forbidden

TODAY = dt.datetime.now(dt.UTC).date()
CASE, TREATED, IN_POOL = CASES["runs"][0], 6, 1
RELEASED_RANKER = """
import json, sys
import oasis_spark.serving as serving
assert ".zip" in serving.__file__
live = serving.Reloader(sys.argv[1])
for line in sys.stdin:
    try:
        run = serving.Run.current(sys.argv[1], line.strip()) if line.strip() else (live.reload(), live.run)[1]
        print(json.dumps([run.arm(6), run.factor(900, 1), live.error and str(live.error)]), flush=True)
    except serving.RunError as error:
        print(json.dumps([None, None, str(error)]), flush=True)
"""


@pytest.fixture
def released_ranker(tmp_path):
    """Starts the client of release 8c49b18 on a folder. Asking it reloads, or with a day starts afresh."""
    started = []

    def start(folder):
        command = [sys.executable, "-c", RELEASED_RANKER, folder]
        environment = os.environ | {"PYTHONPATH": str(FIXTURES / "client-8c49b18.zip")}
        started.append(subprocess.Popen(command, stdin=-1, stdout=-1, text=True, env=environment, cwd=tmp_path))

        def ask(day=""):
            print(day, file=started[-1].stdin, flush=True)
            return tuple(json.loads(started[-1].stdout.readline()))

        return ask

    yield start
    for process in started:
        process.communicate()


def serves(run):
    return run.arm(TREATED), run.factor(900, IN_POOL)


def contents(folder):
    return {path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("days", [[-5], [-5, 0], [-5, 0, 3]], ids=["past", "today", "scheduled"])
def test_every_ranker_gives_the_control_and_nothing_is_lost(tmp_path, released_ranker, days):
    folder = tmp_path / "experiment"
    for each in days:
        write_run(folder, str(TODAY + dt.timedelta(days=each)), CASE)
    live, ask, before = Reloader(folder), released_ranker(folder), contents(folder)
    assert serves(live.run) == ask()[:2] == ("treatment", 2.5)

    first = api.stop(None, folder, reason="an incident")
    assert api.stop(None, folder / str(TODAY), reason="again") == first
    assert (live.reload(), live.reload(), live.run.has_ended) == (True, False, True)
    assert serves(live.run) == serves(Run.current(folder)) == ("control", 1)
    assert ask() == ask(TODAY) == ask(TODAY + dt.timedelta(days=9)) == ("control", 1, None)
    assert before <= contents(folder)

    (folder / "stopped.json").unlink()
    assert serves(Run.current(folder)) == ("control", 1)


def test_the_command_needs_no_spark_and_stops_a_damaged_experiment(tmp_path):
    run = write_run(tmp_path, "2026-01-05", CASE)
    live = Reloader(tmp_path)
    shutil.rmtree(run / "boosts")
    (write_run(tmp_path, "2026-01-08", CASE) / "manifest.json").write_text("{")
    code = "import sys; sys.modules.update(pyspark=None, py4j=None, numba=None); import oasis_spark.__main__"
    command = [sys.executable, "-c", code, "stop", "--reason", "bad \x1b[2J ranker", "--design"]
    done = subprocess.run([*command, tmp_path], capture_output=True, text=True)
    assert (done.returncode, "(bad \\x1b[2J ranker)" in done.stdout) == (0, True), done.stderr
    assert live.reload()
    assert serves(live.run) == serves(Run.current(tmp_path)) == ("control", 1)

    wrong = subprocess.run([*command, tmp_path / "typo"], capture_output=True, text=True)
    assert (wrong.returncode, "nothing was stopped" in wrong.stderr) == (2, True)
    assert not (tmp_path / "typo").exists()
    with pytest.raises(api.InputError, match="set ends"):
        api.stop(None, tmp_path, as_of=TODAY + dt.timedelta(days=2))


def test_the_command_turns_to_spark_for_a_file_system_that_pyarrow_lacks(spark, oasis, tmp_path):
    write_run(tmp_path / "e", "2026-01-05", CASE)
    with with_settings(spark, {"fs.viewfs.mounttable.team.link./all": tmp_path.as_uri()}):
        status, _, err = oasis("stop", "--design", "viewfs://team/all/e")
    assert (status, "Spark's own file systems" in err) == (0, True), err
    assert serves(Run.current(tmp_path / "e")) == ("control", 1)


def test_an_end_takes_effect_even_where_the_folder_cannot_be_reached(tmp_path):
    write_run(tmp_path / "e", "2026-01-05", CASE | {"settings": CASE["settings"] | {"ends": "2026-01-20"}})
    reachable, cut_off = (Reloader(tmp_path / "e", "2026-01-19") for _ in range(2))
    assert (reachable.reload("2026-01-19"), reachable.reload("2026-01-20")) == (False, True)
    with forbidden(tmp_path / "e"):
        assert (cut_off.reload("2026-01-19"), cut_off.reload("2026-01-20"), bool(cut_off.error)) == (False, True, True)
    assert serves(reachable.run) == serves(cut_off.run) == ("control", 1)


def test_a_layer_gives_each_consumer_one_experiment_or_none(tmp_path):
    def experiment(name, start, end, layer="feed"):
        settings = CASE["settings"] | {"name": name, "layer": {"name": layer, "range": [start, end]}}
        return write_run(tmp_path / name, "2026-01-05", CASE | {"settings": settings}).parent

    folders = [experiment("feed", 0, 0.5), experiment("b", 0.5, 0.9)]
    layer, runs = Layer(folders), [Run.current(folder) for folder in folders]
    owners = pd.Series([getattr(layer.run(k), "run_id", "holdout") for k in range(20_000)]).value_counts(normalize=True)
    assert list(owners[[runs[0].run_id, runs[1].run_id, "holdout"]]) == pytest.approx([0.5, 0.4, 0.1], abs=0.012)
    treated = [{k for k in range(20_000) if run.arm(k) == "treatment" or run.in_pool(k)} for run in runs]
    assert not treated[0] & treated[1]
    assert len(treated[0]) / 20_000 == pytest.approx(0.25, abs=0.012)  # though it has the layer's own name

    for clashing in (experiment("c", 0.85, 1), experiment("d", 0.9, 1, "other")):
        with pytest.raises(RunError, match="share consumers"):
            Layer([*folders, clashing])
    api.stop(None, folders[1])
    assert Layer([*folders, tmp_path / "c"]).run(next(iter(treated[0]))).run_id == runs[0].run_id


def place(spark, folder, day, *overrides, **options):
    arms = [{"name": name} for name in ("control", "treatment")]
    config = api.load_config({"name": "e", "arms": arms, "compensation": {"method": "placement"}}, overrides)
    return api.design(spark, None, config, members=spark.range(400).toDF("member"), as_of=day, out=folder, **options)


@pytest.mark.parametrize("moment", ["before", "after"])
def test_a_design_that_is_being_published_does_not_undo_a_stop(spark, tmp_path, monkeypatch, moment):
    place(spark, tmp_path, TODAY - dt.timedelta(days=3))
    commit = Slot.commit

    def with_a_stop(slot, manifest):
        steps = [lambda: api.stop(None, tmp_path, reason="now"), lambda: commit(slot, manifest)]
        for each in steps if moment == "before" else reversed(steps):
            each()

    monkeypatch.setattr(Slot, "commit", with_a_stop)
    with pytest.raises(api.InputError, match=r"was stopped on .* \(now\)"):
        place(spark, tmp_path, TODAY + dt.timedelta(days=1))
    monkeypatch.undo()
    for options in ({}, {"skip_existing": True}, {"overwrite": True}):
        with pytest.raises(api.InputError, match="was stopped"):
            place(spark, tmp_path, TODAY, **options)
    newest = json.loads((tmp_path / str(TODAY + dt.timedelta(days=1)) / "manifest.json").read_text())
    assert [arm["measured"] for arm in newest["settings"]["arms"]] == [0, 0]
    assert Run.current(tmp_path, TODAY + dt.timedelta(days=1)).has_ended
    assert [row.state for row in api.status(spark, tmp_path).collect()] == ["past", "stopped", "cancelled"]


def test_an_end_may_be_moved_until_it_comes(spark, tmp_path):
    place(spark, tmp_path, "2026-03-02", "ends=2026-03-10")
    place(spark, tmp_path, "2026-03-09", "ends=2026-03-20")
    for day, ends, problem in (("03-20", "03-20", "would never be served"), ("03-21", "04-01", "cannot start again")):
        with pytest.raises(api.InputError, match=problem):
            place(spark, tmp_path, f"2026-{day}", f"ends=2026-{ends}")
    assert [Run.current(tmp_path, day).has_ended for day in ("2026-03-19", "2026-03-20")] == [False, True]
    assert [(row.state, row.events) for row in api.status(spark, tmp_path, as_of="2026-03-20").collect()] == [
        ("past", "began; set to end on 2026-03-10"),
        ("past", "set to end on 2026-03-20"),
        ("ended", "reached its end"),
    ]


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["traffic=0.9", "ends=2099-01-01", 'layer={name="feed", range=[0, 0.9]}'])
def test_the_released_client_refuses_a_run_that_it_would_serve_wrongly(spark, tmp_path, released_ranker, setting):
    write_run(tmp_path / "served", "2026-01-05", CASE)
    ask = released_ranker(tmp_path / "served")
    assert ask() == ("treatment", 2.5, None)
    edges = spark.range(4000).selectExpr("id % 397 as producer", "id % 401 as consumer", "1 + id % 7 as s")
    config = {"name": "e", "arms": [{"name": "a", "score_sql": "1"}, {"name": "b", "score": "s"}]}
    config = api.load_config(config, [setting, "solver.method=projection"])
    api.design(spark, edges, config, as_of="2026-01-08", out=tmp_path / "made")
    shutil.copytree(tmp_path / "made" / "2026-01-08", tmp_path / "served" / "2026-01-08")
    for arm, answer in (("treatment", ask()), (None, ask(TODAY))):
        assert (answer[0], "has format_version 2" in answer[2]) == (arm, True)
    api.stop(None, tmp_path / "served")
    assert ask() == ("a", 1, None)


def test_a_released_folder_still_reads_out_after_a_stop(spark, tmp_path):
    folder = shutil.copytree(FORMAT_1 / "experiment", tmp_path / "experiment")
    before = api.estimate(spark, folder, FORMAT_1 / "responses.csv")
    api.stop(spark, folder)
    after = api.estimate(spark, folder, FORMAT_1 / "responses.csv")
    assert after.effects.collect() == before.effects.collect()
    assert "experiment_ended" in [each["code"] for each in after.diagnostics["warnings"]]


@pytest.mark.parametrize("setting", ["traffic=0.5", 'layer={name="feed", range=[0, 0.5]}'])
def test_given_groups_take_no_traffic_and_no_layer(spark, setting):
    with pytest.raises(api.InputError, match="act on the hash"):
        api.dry_run(
            spark, SIX / "edges.csv", api.load_config(SIX / "experiment.toml", [setting]), members=SIX / "members.csv"
        )
