"""Tables with structs, arrays and maps read as their flat twins do."""

import json
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from oasis_spark import api
from oasis_spark.config import Edges
from oasis_spark.serving import Run
from oasis_spark.tables.named import Named
from oasis_spark.tables.reader import read_table
from oasis_spark.tables.table import col
from oasis_spark.tables.text.sniff import Expect
from tests.life.feed import NAMES, START, Feed, assert_holds, day
from tests.support import assert_same_design, collect, config, edge_frame, uneven_graph

slow = pytest.mark.slow
ODD = "x`); drop --"
REQUESTS = [
    {
        "user": {"id": 7},
        "a.b": "own",
        "items": [{"author": {"id": "p"}, ODD: 1, "unread": "-"}, {"author": {"id": "q"}, ODD: 2, "unread": "-"}],
        "ids": ["p", "q"],
        "scores": [1, 2],
        "by_id": {"q": 2, "p": 1},
        "rows": [{"cells": [{"id": "p", "n": 1}]}, {"cells": [{"id": "q", "n": 2}]}],
    },
    {"user": {"id": 8}, "a.b": "own", "items": [], "ids": [], "scores": [], "by_id": {}, "rows": []},
]


def saved(folder, kind, requests=REQUESTS):
    path = folder / f"log.{kind}"
    if kind == "jsonl":
        path.write_text("\n".join(map(json.dumps, requests)))
    else:
        table = pa.Table.from_pylist([{name: row[name] for name in row if name != "by_id"} for row in requests])
        maps = pa.array([list(row["by_id"].items()) for row in requests], pa.map_(pa.string(), pa.int64()))
        pq.write_table(table.append_column("by_id", maps), path)
    return str(path)


def opened(spark, path, producer, *others):
    named = Named.of([[producer], ["user.id"]], *others)
    return read_table(spark, path, Expect("edges", (producer, "user.id"), Edges(), named=named))


@pytest.mark.parametrize("kind", ["parquet", "jsonl"])
def test_each_element_is_a_row_and_an_empty_array_is_counted(spark, tmp_path, kind):
    path = saved(tmp_path, kind)
    for producer, score in [
        ("items.author.id", f"items.{ODD}"),
        ("ids", "scores"),
        ("by_id.key", "by_id.value"),
        ("ids", "by_id.value"),
        ("rows.cells.id", "rows.cells.n"),
    ]:
        table = opened(spark, path, producer, score, "a.b")
        columns = [col(producer), table.number(score).column, col("user.id").cast("int"), col("a.b"), table.is_skipped]
        rows = sorted(map(tuple, table.frame.select(*columns).collect()), key=str)
        assert rows == [("p", 1, 7, "own", False), ("q", 2, 7, "own", False), (None, None, 8, "own", True)], producer


def test_only_the_named_fields_are_read(spark, tmp_path):
    table = opened(spark, saved(tmp_path, "parquet"), "items.author.id", f"items.{ODD}")
    frame = table.frame.select(col("items.author.id"), col(f"items.{ODD}"))
    plan = frame._jdf.queryExecution().executedPlan().collectLeaves().head().requiredSchema().simpleString()
    assert "author" in plan
    assert not re.search("unread|scores|by_id", plan)


def test_parallel_arrays_of_different_lengths_are_refused_with_an_example(spark, tmp_path):
    path = saved(tmp_path, "parquet", [REQUESTS[0] | {"scores": [1]}, REQUESTS[1]])
    settings = config("edges.producer=ids", "edges.consumer=user.id", "arms.0.score=scores", "arms.1.score=by_id.value")
    with pytest.raises(api.InputError, match=r'user.id 7.*"ids" has 2, "scores" has 1'):
        api.dry_run(spark, path, settings)


@slow
def test_a_nested_log_gives_the_design_of_its_flat_twin(spark, tmp_path):
    flat = edge_frame(uneven_graph(600, 0, arms=2))
    lists = flat.groupby("consumer")[["producer", "s0", "s1"]].apply(lambda part: part.to_dict("records"))
    pd.DataFrame({"consumer": [*lists.index, 5], "items": [*lists, []]}).to_parquet(tmp_path / "nested.parquet")
    flat.to_parquet(tmp_path / "flat.parquet")
    inside = config(
        "edges.producer=items.producer", "arms.0.score=items.s0", "arms.1.score=", "arms.1.score_sql=2 * items.s1"
    )
    one = api.design(spark, tmp_path / "flat.parquet", config(), as_of=START, out=tmp_path / "one")
    other = api.design(spark, tmp_path / "nested.parquet", inside, as_of=START, out=tmp_path / "other")
    assert_same_design(collect(one), collect(other))
    assert other.manifest["counts"]["lines_skipped"] == 1


def log_a_day(feed, number, method, run, folder):
    """A row for each request, with all that is known of each candidate inside it."""
    serve = feed._boosted if method == "boosts" else lambda *request: feed._merged(*request, number)
    attention, logged = zip(*(serve(run, buyer, "first") for buyer in range(feed.buyers)), strict=True)
    fields = {
        name: np.concatenate([each[name] for each in logged]) for name in logged[0] if name not in ("arm", "request")
    }
    fields |= {"author_id": feed.seller, "prod_score": feed.scores["base"], "cand_score": feed.scores["first"]}
    fields["likes"] = feed.rng.poisson(10 * np.array(attention) * feed.appeal)
    elements = pa.table({name: pa.array(np.ravel(values), from_pandas=True) for name, values in fields.items()})
    starts, label = np.arange(0, len(elements) + 1, feed.seller.shape[1]), "arm" if method == "boosts" else "request"
    requests = {
        "user": [{"id": buyer, "country": "fr"} for buyer in range(feed.buyers)],
        "served_at": pa.array([pd.Timestamp(f"{day(number)} 12:00", tz="UTC")] * feed.buyers),
        "variant" if method == "boosts" else "request_id": [each[label][0] for each in logged],
        "items": pa.ListArray.from_arrays(starts, elements.to_struct_array().combine_chunks()),
    }
    pq.write_table(pa.table(requests), folder / f"day{number}.parquet")


@slow
@pytest.mark.parametrize("method", ["boosts", "placement"])
def test_one_table_of_requests_leads_from_init_to_the_planted_effect(oasis, tmp_path, method):
    feed, log, settings = Feed(6000, 12_000), tmp_path / "requests", tmp_path / "feed.toml"
    experiment, results = tmp_path / "experiment", tmp_path / "results"
    log.mkdir()
    feed.appeal = np.where(feed.seller % 5 == 0, 3.0, 1.0)  # a large effect, since this readout has no covariate

    def run(*arguments):
        status, out, err = oasis(*arguments)
        assert status == 0, out + err

    for number in (-2, -1):
        log_a_day(feed, number, method, None, log)
    tables = [word for name in ("responses", "feedback", "served") for word in (f"--{name}", log)]
    options = [f"compensation.method={method}", "edges.bipartite=true"]
    options += [f"arms.{k}.measured=0.1" for k in range(len(NAMES))]
    run("init", "--edges", log, *tables, "--out", settings, *(f"--set={each}" for each in options))
    settings.write_text(settings.read_text() + '\n[decision]\ngoals = ["items.likes"]\n')
    run("design", "--config", settings, "--edges", log, "--as-of", START, "--out", experiment)
    for number in (0, 1):
        log_a_day(feed, number, method, Run.current(experiment, as_of=START), log)
    run("check", "--design", experiment, "--served", log)
    run("estimate", "--design", experiment, *tables, "--out", results)
    assert_holds(pd.read_csv(results / "effects.csv"), feed.lift("first", method), ["items.likes"])
