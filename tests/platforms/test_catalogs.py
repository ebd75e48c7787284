"""Hive, Iceberg and Delta. Each table has 40 days in 40 files, and a design for 9 March wants 7 of them."""

import datetime as dt
import shutil
from pathlib import Path
from urllib.parse import unquote, urlparse

import pandas as pd
import pytest

from oasis_spark import api
from oasis_spark.boosts.design.graph import read_graph
from oasis_spark.design.plan import Request
from oasis_spark.runtime.memory import Cache
from tests.support import FORMAT_1, SIX, SIX_INPUTS, config, spark_conf

TIMES = {
    "date": "date_add(date'2026-02-05', int(id))",
    "text": "string(date_add(date'2026-02-05', int(id)))",
    "number": "int(date_format(date_add(date'2026-02-05', int(id)), 'yyyyMMdd'))",
    "midnight": "timestamp_seconds(1770249600 + 86400 * id)",
    "late": "timestamp_seconds(1770249600 + 86400 * id + 86399)",
}
WINDOW = set(range(25, 32))  # 2 to 8 March


def create(spark, name, how, time):
    """Day k's one edge is from producer k. Files outside the window are then damaged, so that reading one fails."""
    spark.sql(f"create database if not exists {name.rpartition('.')[0]}")
    rows = f"select id producer, -1L consumer, 1d s0, 1d s1, {TIMES[time]} t from range(0, 40, 1, 1)"
    with spark_conf(spark, session_timeZone="UTC"):
        spark.sql("set hive.exec.dynamic.partition.mode=nonstrict")
        spark.sql(f"create table {name} {how} as {rows}")
    files = dict(spark.table(name).selectExpr("input_file_name()", "producer").collect())
    assert len(files) == 40
    for file, day in files.items():
        if day not in WINDOW:
            path = Path(unquote(urlparse(file).path))
            (path if path.exists() else Path(urlparse(file).path)).write_bytes(b"damaged")


def producers(spark, source, *overrides):
    with Cache() as cache, spark_conf(spark, session_timeZone="Europe/Berlin"):
        request = Request(spark, source, None, config("edges.time=t", *overrides), dt.date(2026, 3, 9))
        return {int(row.member) for row in read_graph(request, cache).members.collect()} - {-1}


@pytest.mark.parametrize(
    ("name", "how", "time"),
    [
        ("feed.hive_text", "stored as parquet partitioned by (t)", "text"),
        ("feed.hive_midnight", "using parquet partitioned by (t)", "midnight"),
        ("lake.feed.days", "using iceberg partitioned by (days(t))", "late"),
        ("lake.feed.date", "using iceberg partitioned by (t)", "date"),
        ("lake.feed.text", "using iceberg partitioned by (t)", "text"),
        ("lake.feed.number", "using iceberg partitioned by (t)", "number"),
        ("feed.delta_date", "using delta partitioned by (t)", "date"),
        ("feed.delta_statistics", "using delta partitioned by (producer)", "late"),
    ],
)
def test_only_the_windows_seven_files_are_read(spark, home, name, how, time):
    create(spark, name, how, time)
    assert producers(spark, f"table:{name}") == WINDOW
    *catalog, database, table = name.split(".")
    path = home / "lake" / database / table if catalog else home / "warehouse" / f"{database}.db" / table
    assert producers(spark, str(path)) == WINDOW
    if time == "date":  # and the damage does show
        with pytest.raises(Exception, match=r"(?i)parquet|checksum|EOF"):
            producers(spark, f"table:{name}", "edges.window_days=8")


def test_views_and_dataframes_skip_the_same_files(spark):
    create(spark, "lake.feed.viewed", "using iceberg partitioned by (days(t))", "midnight")
    spark.sql("create temporary view recent as select * from lake.feed.viewed where s0 > 0")
    assert producers(spark, "table:recent") == producers(spark, spark.table("lake.feed.viewed")) == WINDOW


@pytest.mark.parametrize("kind", ["delta", "iceberg"])
def test_deleted_rows_stay_deleted_by_path_and_the_readout_is_that_of_the_plain_file(spark, home, kind):
    name = "lake.answers.y" if kind == "iceberg" else "default.y"
    rows = spark.createDataFrame(pd.read_csv(FORMAT_1 / "responses.csv"))
    rows.union(rows.selectExpr("member", "1e9")).coalesce(1).writeTo(name).using(kind).create()
    spark.sql(f"delete from {name} where y = 1e9")
    path = home / "lake" / "answers" / "y" if kind == "iceberg" else home / "warehouse" / "y"
    ours, plain = (api.estimate(spark, FORMAT_1 / "experiment", each) for each in (path, FORMAT_1 / "responses.csv"))
    pd.testing.assert_frame_equal(ours.effects.toPandas(), plain.effects.toPandas(), rtol=1e-9)


def test_what_spark_would_misread_is_refused(spark, home, tmp_path):
    spark.sql(
        "create table acid (producer int, consumer int) clustered by (producer) into 1 buckets stored as orc"
        " tblproperties ('transactional' = 'true')"
    )
    with pytest.raises(api.InputError, match="transactional Hive table"):
        producers(spark, "table:acid")
    spark.range(1).writeTo("lake.owned.t").create()
    shutil.copytree(home / "lake" / "owned" / "t", tmp_path / "t", ignore=shutil.ignore_patterns("version-hint.text"))
    with pytest.raises(api.InputError, match="through its catalog"):
        producers(spark, str(tmp_path / "t"))


def assert_copied(spark, prefix, run):
    for name in ("boosts", "producers"):
        copy, table = spark.table(f"{prefix}_{name}").toPandas(), pd.read_parquet(run / name)
        assert set(copy.pop("as_of")) == {dt.date.fromisoformat(run.name)}
        assert len(copy) == len(table) > 0
        assert len(copy.drop(columns="run_id").merge(table)) == len(table)


def test_a_design_is_copied_to_hive_if_the_database_exists(spark, oasis, tmp_path):
    arguments = ["design", *SIX_INPUTS, "--as-of", "2026-03-02", "--out", tmp_path, "--set", "output.catalog=runs.six"]
    status, _, err = oasis(*arguments)
    assert status == 2
    assert "no database runs" in err
    assert not list(tmp_path.iterdir())
    spark.sql("create database runs")
    status, _, err = oasis(*arguments)
    assert status == 0, err
    assert_copied(spark, "runs.six", tmp_path / "2026-03-02")


@pytest.mark.parametrize(("database", "kind"), [("lake.runs", "iceberg"), ("deltas", "delta")])
def test_a_copy_replaces_an_earlier_runs_though_its_columns_differ(spark, tmp_path, database, kind):
    folder = shutil.copytree(FORMAT_1 / "experiment", tmp_path / "experiment")
    spark.sql(f"create database {database}")
    spark.sql(f"create table {database}.x_producers using {kind} as select 1 aim, date'2026-03-02' as_of, 'a' run_id")
    settings = config(f"output.catalog={database}.x", share=0.15)
    with spark_conf(spark, sources_default="delta" if kind == "delta" else "parquet"):
        api.design(spark, FORMAT_1 / "edges.csv", settings, as_of="2026-03-05", out=folder, skip_existing=True)
    assert_copied(spark, f"{database}.x", folder / "2026-03-05")
    assert ["Provider", kind] in [
        row[:2] for row in map(list, spark.sql(f"describe extended {database}.x_boosts").collect())
    ]


def test_the_users_own_table_is_not_replaced_by_a_copy(spark, tmp_path):
    spark.createDataFrame(pd.read_csv(SIX / "edges.csv")).write.saveAsTable("mine_edges")
    settings = api.load_config(SIX / "experiment.toml", ["output.catalog=default.mine"])
    with pytest.raises(api.InputError, match=r"default\.mine_edges exists and is not the copy of a run"):
        api.design(spark, "table:mine_edges", settings, members=SIX / "members.csv", out=tmp_path)
