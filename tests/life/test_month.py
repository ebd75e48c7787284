"""One month of two experiments in a layer, through the commands and the client alone."""

import json
import logging
import subprocess
import sys

import pandas as pd
import pytest
import tomlkit

from oasis_spark.serving import Layer
from tests.life.feed import Feed, assert_holds, day, settings
from tests.support import codes

# By day: the traffic, and the ranker behind the treatment.
RUNS = {0: (0.2, "first"), 7: (1.0, "first"), 14: (1.0, "second"), 21: (0.6, "second")}
STOP, END = 25, 28


class StopWhilePublishing(logging.Handler):
    def __init__(self, folder):
        super().__init__()
        self.command = [sys.executable, "-m", "oasis_spark", "stop", "--design", folder, "--reason", "an incident"]

    def emit(self, record):
        if record.getMessage() == "Publishing":
            subprocess.run([*self.command, "--as-of", str(day(STOP))], check=True, capture_output=True)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["placement", "boosts"])
def test_a_month(method, oasis, tmp_path):
    feed, ours, theirs = Feed(6000, 12_000), tmp_path / "ours", tmp_path / "theirs"
    feed.edges().to_parquet(tmp_path / "edges.parquet")

    def design(folder, number, ranker, start, *overrides):
        layer = f'layer={{name="feed", range=[{start}, {start + 0.5}]}}'
        config = settings(folder.name, method, layer, 'decision.goals=["listings"]', *overrides, ranker=ranker)
        (tmp_path / "settings.toml").write_text(tomlkit.dumps(config.model_dump(mode="json", exclude_none=True)))
        options = ["--config", tmp_path / "settings.toml", "--edges", tmp_path / "edges.parquet"]
        return oasis("design", *options, "--as-of", day(number), "--out", folder)

    assert design(theirs, 0, "poor", 0.5, f"ends={day(END)}")[0] == 0
    layer = None
    for number in range(END):
        if number in RUNS:
            traffic, ranker = RUNS[number]
            status, out, err = design(ours, number, ranker, 0, f"traffic={traffic}", f"arms.treatment.version={ranker}")
            assert (status, "ranker_changed" in out) == (0, number == 14), err
        if number == STOP:
            logging.getLogger("oasis_spark").addHandler(stopper := StopWhilePublishing(ours))
            status, _, err = design(ours, number, ranker, 0, f"arms.treatment.version={ranker}")
            logging.getLogger("oasis_spark").removeHandler(stopper)
            assert (status, "was stopped on 2026-03-27" in err) == (2, True), err
        layer = layer or Layer([ours, theirs], day(number))
        layer.reload(day(number))

        def serving(buyer, ranker=ranker, layer=layer):
            run = layer.run(buyer)
            return run, ranker if run and "ours" in run.path.split("/") else "poor"

        feed.serve(number, method, serving)
    tables = feed.export(tmp_path)
    for folder in (ours, theirs):
        status, _, err = oasis("check", "--design", folder, "--served", tables["served"])
        assert status == 0, err

    def read_out(folder, *options, **others):
        words = [word for name, path in (tables | others).items() for word in (f"--{name}", path)]
        status, _, err = oasis("estimate", "--design", folder, *words, *options, "--out", tmp_path / "results")
        assert status == 0, err
        files = {
            name: json.loads((tmp_path / "results" / f"{name}.json").read_text())
            for name in ("diagnostics", "decision")
        }
        return pd.read_csv(tmp_path / "results" / "effects.csv"), files["diagnostics"], files["decision"]["arms"][0]

    def period(rows):
        return tuple(rows[["experiment", "first_day", "last_day"]].drop_duplicates().squeeze())

    rows, diagnostics, verdict = read_out(ours, f"--set=estimate.last_day={day(13)}")
    assert_holds(rows, feed.lift("first", method), clearly=False)
    assert period(rows) == ("ours", str(day(0)), str(day(13)))
    assert [(step["traffic"], step["days"]) for step in diagnostics["steps"]] == [(0.2, 7), (1.0, 7)]

    rows, diagnostics, verdict = read_out(ours)
    assert_holds(rows, feed.lift("second", method))
    assert period(rows) == ("ours", str(day(14)), str(day(STOP - 1)))
    assert {"ranker_changed", "traffic_changed", "experiment_ended"} <= set(codes(diagnostics))
    assert (verdict["verdict"], verdict["cause"]) == ("launch", "goal_met")
    weeks = pd.read_csv(tmp_path / "results" / "periods.csv")
    assert sorted(set(weeks.first_day)) == [str(day(14)), str(day(21))]
    assert_holds(weeks, feed.lift("second", method), clearly=False)

    rows, diagnostics, verdict = read_out(theirs)
    assert_holds(rows, feed.lift("poor", method))
    assert (period(rows), verdict["verdict"]) == (("theirs", str(day(0)), str(day(END - 1))), "reject")

    totals = pd.read_parquet(tables["responses"]).groupby("member")[["listings", "views"]].sum(min_count=1)
    totals.to_parquet(tmp_path / "totals.parquet")
    rows, diagnostics, verdict = read_out(ours, responses=tmp_path / "totals.parquet")
    assert (rows.headline.any(), verdict["verdict"]) == (False, "invalid")
    assert {"ranker_changed", "days_not_separable"} <= set(diagnostics["withheld"]["listings"])

    story = [(row["state"], row["traffic"], row["events"]) for row in json.loads(oasis("status", ours, "--json")[1])]
    assert story == [
        ("past", 0.2, 'began in 0 to 0.5 of layer "feed"'),
        ("past", 1.0, "traffic rose from 20.0%"),
        ("past", 1.0, 'arm "treatment" went from version "first" to version "second"'),
        ("past", 0.6, "traffic fell from 100.0%"),
        ("stopped", 0.0, "stopped on 2026-03-27 at 00:00 UTC (an incident)"),
    ]
