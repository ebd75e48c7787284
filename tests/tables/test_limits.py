"""Input that is far too large in some way gets a refusal and its cure, with a 1 GB driver and little time."""

import gzip
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from oasis_spark import api
from oasis_spark.common import limits
from oasis_spark.settings import parse_toml
from oasis_spark.tables.json_shape import shapes
from tests.support import config, edge_frame, repeat_run, uneven_graph

CAPPED = """
import contextlib, io, json, resource, sys
from oasis_spark.cli.main import main
from oasis_spark.cli.session import local_session

local_session({"spark.driver.memory": "1g", "spark.master": "local[2]", "spark.sql.shuffle.partitions": "2"})
resource.setrlimit(resource.RLIMIT_DATA, (3 * 2**30, 3 * 2**30))
found = {}
for name, arguments in json.load(open(sys.argv[1])).items():
    with contextlib.redirect_stderr(io.StringIO()) as err, contextlib.redirect_stdout(io.StringIO()):
        found[name] = main(arguments, local=True), err.getvalue()[-2000:]
print(json.dumps(found))
"""
SETTINGS = 'name = "t"\n[[arms]]\nname = "a"\nscore = "s0"\n[[arms]]\nname = "b"\nscore = "s1"\n'
MEGABYTE = 1_000_000


def write(path, *parts):
    """Each part is bytes and how many times to repeat them."""
    with gzip.open(path, "wb", compresslevel=6) if path.suffix == ".gz" else path.open("wb") as file:
        for data, times in parts:
            for _ in range(times):
                file.write(data)
    return ["--edges", str(path)]


def run_capped(folder, commands, seconds=300):
    """Each command's status and errors, by its name."""
    (folder / "cases").write_text(json.dumps(commands, default=str))
    command = [sys.executable, "-c", CAPPED, folder / "cases"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=seconds, env=os.environ)
    assert done.returncode == 0, done.stderr[-4000:]
    return json.loads(done.stdout)


@pytest.mark.slow
def test_the_most_metrics_and_covariates_are_read_out_under_the_cap(spark, tmp_path, monkeypatch):
    """With members in every bucket, the sums take most of a gigabyte."""
    monkeypatch.setenv("ARROW_DEFAULT_MEMORY_POOL", "system")  # Arrow's own reserves a gigabyte that it does not use
    members, rng = 6_000, np.random.default_rng(0)
    edges = spark.createDataFrame(edge_frame(uneven_graph(members, 0, arms=2)))
    api.design(spark, edges, config("solver.method=projection"), as_of="2026-03-02", out=tmp_path / "experiment")
    metrics, covariates = [f"m{k}" for k in range(limits.METRICS)], [f"x{k}" for k in range(limits.COVARIATES)]
    rows = pd.DataFrame(rng.normal(5, 1, (members, len(metrics + covariates))), columns=metrics + covariates)
    rows.assign(member=range(members)).to_parquet(tmp_path / "wide.parquet")
    tables = ["--design", tmp_path / "experiment", "--responses", tmp_path / "wide.parquet"]
    command = ["estimate", *tables, f"--set=estimate.covariates={json.dumps(covariates)}", "--out", tmp_path / "out"]
    status, errors = run_capped(tmp_path, {"wide": command})["wide"]
    assert status == 0, errors
    assert set(pd.read_csv(tmp_path / "out" / "effects.csv").metric) == set(metrics)


def listed(setting, prefix, count):
    return f"--set={setting}={json.dumps([f'{prefix}{k}' for k in range(count)])}"


@pytest.mark.slow
def test_limits_in_combination_are_read_out_or_refused_under_a_cap_on_memory_and_time(spark, tmp_path, monkeypatch):
    monkeypatch.setenv("ARROW_DEFAULT_MEMORY_POOL", "system")
    members, rng = 5_000, np.random.default_rng(0)
    edges = edge_frame(uneven_graph(members, 0, arms=2))
    edges = edges.assign(**{f"s{k}": edges.s0 * rng.lognormal(size=len(edges)) for k in range(2, 16)})
    for arms in (2, 4, 16):
        settings = config("solver.method=projection", arms=arms, share=0.3 / arms)
        api.design(spark, spark.createDataFrame(edges), settings, as_of="2025-01-06", out=tmp_path / str(arms))
    days = pd.date_range("2025-01-06", repeat_run(tmp_path / "2" / "2025-01-06", 104)[-1]).date

    def columns(prefix, count, values):
        return {f"{prefix}{k}": rng.choice(values, members) for k in range(count)}

    people = pd.DataFrame({"member": range(members)})
    traits = columns("text", 10, list("abcdef")) | columns("number", 15, range(99)) | columns("level", 30, list("abc"))
    daily = people.merge(pd.DataFrame({"day": days}), how="cross")
    pairs = edges[["producer", "consumer"]].sample(1_000 * len(days), replace=True, random_state=rng)
    pairs = pairs.assign(consumer=pairs.consumer + (rng.random(len(pairs)) < 0.3), day=np.repeat(days, 1_000))
    tables = {
        "traits": pd.concat([people, pd.DataFrame(traits)], axis=1),
        "wide": pd.concat([people, pd.DataFrame(columns("m", 200, range(99)))], axis=1),
        "daily": daily.assign(**{f"m{k}": rng.poisson(2, len(daily)) for k in range(3)}),
        "feedback": pairs.assign(**dict.fromkeys(["feedback", "kind0", "kind1", "kind2", "kind3"], 1)),
    }
    for name, rows in tables.items():
        rows.to_parquet(tmp_path / name, index=False)

    def readout(arms, responses, *settings):
        paths = {"design": str(arms), "responses": responses, "feedback": "feedback", "traits": "traits", "out": "out"}
        return ["estimate", *(f"--{option}={tmp_path / name}" for option, name in paths.items()), *settings]

    kinds, three = listed("feedback.values", "kind", 4), listed("estimate.metrics", "m", 3)
    texts, numbers = (listed("estimate.moderators", prefix, 10) for prefix in ("text", "number"))
    covariates = "--set=estimate.covariates=" + json.dumps([f"number{k}" for k in range(10, 15)])
    commands = {
        "estimate.moderators (10": readout(4, "wide", three, kinds, texts, listed("estimate.segments", "level", 30)),
        "estimate.moderators (50": readout(4, "wide", three, kinds, texts),
        "feedback.values (4": readout(16, "wide", three, kinds, listed("estimate.segments", "level", 3)),
        "estimate.metrics (200": readout(2, "wide", kinds, numbers, covariates, "--set=estimate.winsorize=0.99"),
        "": readout(2, "daily", "--set=responses.time=day", "--set=feedback.time=day"),
    }
    for words, (status, errors) in run_capped(tmp_path, commands, seconds=900).items():
        assert (status, words in errors) == (2 if words else 0, True), errors
        assert not words or "Gathering each member" not in errors
    assert pd.read_csv(tmp_path / "out" / "timeline.csv").through.nunique() == 104


@pytest.mark.slow
def test_each_oversized_input_is_refused_with_its_cure_under_a_cap_on_memory_and_time(tmp_path):
    rows = edge_frame(uneven_graph(1_000, 0, arms=2))
    text, lines = rows.to_csv(index=False).encode(), rows.to_json(orient="records", lines=True).encode()
    rows.to_parquet(tmp_path / "plain.parquet")
    huge = rows.astype({"producer": str})
    huge.loc[len(huge) - 1, "producer"] = "x" * 100 * MEGABYTE
    huge.to_parquet(tmp_path / "huge.parquet")
    (tmp_path / "s.toml").write_text(SETTINGS)
    (tmp_path / "dotted.toml").write_text(".".join(["a"] * 40_000) + " = 1\n" + SETTINGS)
    plain, long, row = ["--edges", str(tmp_path / "plain.parquet")], b"x" * MEGABYTE, b'{"producer": 1, "consumer": 2'
    keys = b"".join(b'%s, "more": {"k%d": 1}}\n' % (row, k) for k in range(100_000))
    cases = {
        "dotted parts": [*plain, "--config", str(tmp_path / "dotted.toml")],
        "a.csv: has a line longer": write(tmp_path / "a.csv", (text, 1), (long, 400)),
        "b.csv.gz: has a line longer": write(tmp_path / "b.csv.gz", (text, 1), (long, 500)),
        "c.json: has a line longer": write(tmp_path / "c.json", (lines, 1), (row + b', "x": "', 1), (long, 400)),
        "unzips to over": write(tmp_path / "d.csv.gz", (text, 1), (b"\n" * MEGABYTE, 700)),
        "nested 901 deep": write(
            tmp_path / "e.json", (lines, 1), (row + b', "x": ' + b"[" * 900 + b"]" * 900 + b"}", 1)
        ),
        "more distinct keys": write(tmp_path / "f.json", (keys, 1)),
        'column "producer" is longer': ["--edges", str(tmp_path / "huge.parquet")],
        "nested too deeply": [*plain, "--set", "arms.b.score_sql=" + "(" * 3_000 + "s1" + ")" * 3_000],
        "Simplify it": [*plain, "--set", "arms.b.score_sql=" + "+".join(["s1"] * 1_900)],
        "no real day": [*plain, "--set", "estimate.last_day=9999-12-31"],
        "Write a real day": [*plain, "--as-of", "0001-01-01"],
        "": plain,  # Spark has survived all that
    }
    dry_run = ["design", "--dry-run", "--config", tmp_path / "s.toml"]
    found = run_capped(tmp_path, {words: [*dry_run, *arguments] for words, arguments in cases.items()})
    for name in ("a.csv", "c.json"):
        (tmp_path / name).unlink()
    assert {
        words: result for words, result in found.items() if words not in result[1] or result[0] != 2 * bool(words)
    } == {}


def test_dots_count_only_in_keys():
    dots = ".".join(["a"] * 100)
    text = f"# {dots}\nx = \"{dots}\\\"{dots}\"\ny = '''\n{dots}'''\nz = [{', '.join(['1.5'] * 100)}]\na.'b'.\"c\" = 1"
    assert parse_toml(text)["a"] == {"b": {"c": 1}}
    for key in (f"[{dots}]", " . ".join(["'#'"] * 100) + " = 1", f'x = {{y = "\'", {dots} = 1}}'):
        with pytest.raises(api.InputError, match="dotted parts"):
            parse_toml(key)
    with pytest.raises(api.InputError, match="dotted parts"):
        config(f"{dots}=1")


def test_the_shape_of_json_is_read_outside_its_strings():
    lines = [b'{"a": "[[[[ \\" ]:", "b" : {"c": [[1], {"d": 2}]}}', b"", b'{"broken": [["', b'{"a": 1, "e\\"": {}}']
    [found] = shapes(pa.table({"value": [b"skipped", *lines]}).slice(1).to_batches())
    assert set(found["depth"].to_pylist()) == {4}
    assert set(found["key"].to_pylist()) == {None, b'"a', b'"b', b'"c', b'"d', b'"broken', b'"e_'}
    many = pa.table({"value": [b'{"%d": 1}' % k for k in np.arange(3 * limits.JSON_KEYS)]})
    [found] = shapes(many.to_batches(1_000))
    assert limits.JSON_KEYS < len(found) <= limits.JSON_KEYS + 1_001


def test_a_small_problem_gets_no_more_partitions_than_help(spark):
    edges = spark.createDataFrame(pd.DataFrame(edge_frame(uneven_graph(200, 0, arms=2))))
    assert api.dry_run(spark, edges, config("solver.partitions=100000"))["solver"]["partitions"] == 16
