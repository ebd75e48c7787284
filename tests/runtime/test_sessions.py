"""The same results on any session: under unusual settings, and over Spark Connect."""

import json
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pyspark
import pytest
from pyspark.sql import functions as F

from oasis_spark import api
from oasis_spark.errors import SetupError
from oasis_spark.runtime.failures import explaining_failures
from oasis_spark.runtime.files import ArrowStore
from oasis_spark.runtime.session import prepared, with_settings
from oasis_spark.runtime.store import HadoopStore
from tests.support import (
    FORMAT_1,
    assert_same_design,
    by_estimator,
    collect,
    config,
    edge_frame,
    spark_conf,
    uneven_graph,
    write_table,
)

UNUSUAL = {
    "spark.sql.timestampType": "TIMESTAMP_NTZ",
    "spark.sql.session.timeZone": "Pacific/Kiritimati",
    "spark.sql.ansi.enabled": "false",
    "spark.sql.caseSensitive": "true",
    "spark.sql.adaptive.enabled": "false",
    "spark.sql.autoBroadcastJoinThreshold": "-1",
    "spark.sql.execution.arrow.pyspark.enabled": "false",
    "spark.sql.execution.arrow.maxRecordsPerBatch": "97",
    "spark.sql.legacy.timeParserPolicy": "LEGACY",
    # As spark.hadoop.* would set them. Hadoop keeps the file system that it has made, unless it is told not to.
    "fs.file.impl": "org.apache.hadoop.fs.RawLocalFileSystem",
    "fs.file.impl.disable.cache": "true",
}


@pytest.mark.smoke
@pytest.mark.parametrize("above", ["nothing", "distinct", "broadcast join"])
def test_a_design_reads_the_rows_that_spark_counts_under_the_sessions_settings(spark, tmp_path, above):
    rows = edge_frame(uneven_graph(200, 0, arms=2))
    rows["at"] = np.resize(["2026-03-01 10:00:00", "2026-03-01 11:00:00", "2026-03-01 12:00:00.250"], len(rows))
    path = write_table(rows, tmp_path / "edges.csv")
    with spark_conf(spark, legacy_timeParserPolicy="LEGACY"):
        schema = "producer long, consumer long, alpha double, s0 double, s1 double, at timestamp"
        frame = spark.read.csv(str(path), schema, header=True, timestampFormat="yyyy-MM-dd HH:mm:ss")
        frame = frame.where(F.col("at") >= "2026-01-01")
        if above == "distinct":
            frame = frame.distinct()
        elif above == "broadcast join":
            frame = F.broadcast(frame).join(spark.range(200).toDF("consumer"), "consumer")
        assert frame.count() == len(rows)
        assert api.dry_run(spark, frame, config())["counts"]["rows_read"] == len(rows)
    assert spark.sparkContext.getLocalProperty("spark.sql.legacy.timeParserPolicy") is None


@pytest.mark.slow
def test_a_design_and_a_readout_are_the_same_under_unusual_settings(spark, tmp_path):
    rows, rng = edge_frame(uneven_graph(500, 0, arms=2)), np.random.default_rng(0)
    rows["At"] = np.resize(
        ["2026-03-01T23:30:00Z", "2026-03-02T00:30:00+02:00", "2026-03-01T23:30:00-02:00"], len(rows)
    )
    responses = pd.DataFrame({"Member": np.arange(1_000) // 2, "Y": rng.random(1_000), "signup": "2026-03-03"})
    responses["Day"] = np.resize([20260302, 20260303, 20260301], 1_000)
    edges, responses = write_table(rows, tmp_path / "e.csv"), write_table(responses, tmp_path / "r.parquet")
    feedback = write_table(
        rows[["producer", "consumer"]].assign(Feedback=rng.poisson(1, len(rows))), tmp_path / "f.json"
    )
    settings = config(
        "edges.time=at", "edges.window_days=1", "arms.1.score_sql=s1 / sqrt(producer_degree)", "responses.time=day"
    )

    def results(out):
        design = api.design(spark, edges, settings, as_of="2026-03-02", out=out)
        assert api.status(spark, out).count() == 1
        return collect(design), by_estimator(api.estimate(spark, out, responses, feedback=feedback))

    design, effects = results(tmp_path / "plain")
    with with_settings(spark, UNUSUAL):
        other_design, other_effects = results(tmp_path / "unusual")
    assert_same_design(design, other_design)
    pd.testing.assert_frame_equal(effects, other_effects, rtol=1e-9)


@pytest.mark.parametrize(
    "pattern",
    ["r.parq*", "{a,b}.parquet", "day=?/{a,x{1,2}}*", "[^a].parquet", "*/[a-x]1", "odd \\[1\\]*", "none*", "r*/x"],
)
def test_a_pattern_matches_what_hadoops_own_would(spark, tmp_path, pattern):
    for name in ("r.parquet", "a.parquet", "b.parquet", "day=1/a", "day=1/x1", "day=2/x2", "day=10/a", "odd [1].csv"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("x")
    for root in (f"file://{tmp_path}", str(tmp_path)):
        system, location = HadoopStore(spark)._open(f"{root}/{pattern}")
        hadoops = sorted(status.getPath().toString() for status in system.globStatus(location) or [])
        for store in (ArrowStore(), HadoopStore(spark)):
            ours = [entry.path.rpartition(str(tmp_path))[2] for entry in store.matching(f"{root}/{pattern}")]
            assert ours == [path.rpartition(str(tmp_path))[2] for path in hadoops]
        assert bool(ours) == (pattern not in ("none*", "r*/x"))


OVER_CONNECT = """
import json, os
from pyspark.sql import SparkSession
from oasis_spark import api

spark = SparkSession.builder.getOrCreate()
edges = spark.read.parquet(os.path.abspath("experiment/2026-03-02/edges"))
served = edges.selectExpr("producer", "consumer", "'a0' arm", "1 boost", "timestamp'2026-03-03 12:00' at")
draft = api.init(spark, "{edges,absent}.csv", out="drafted.toml", overrides=["arms.0.score=s0", "arms.1.score=s1"])
assigned = api.assign(spark, f"file://{os.getcwd()}/resp*.csv", "drafted.toml", out="assigned")
try:
    api.profile(spark, "edges.csv", "drafted.toml")
except api.InputError as error:
    refusal = str(error)
print(json.dumps([api.check(spark, "experiment", served).mistakes.first().message, assigned.count(), refusal]))
"""


@pytest.mark.slow
def test_over_spark_connect_relative_paths_and_patterns_are_the_clients(over_connect, tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "client")
    mistake, assigned, refusal = json.loads(over_connect(OVER_CONNECT, folder))
    assert "as if the experiment were not running" in mistake
    assert assigned == len(pd.read_parquet(folder / "assigned" / "members")) > 0
    assert "spark.connect.extensions.relation.classes" in refusal


def test_the_last_of_several_commands_puts_the_sessions_settings_back(spark):
    key = "spark.sql.files.ignoreCorruptFiles"
    with spark_conf(spark, files_ignoreCorruptFiles="true"):
        first, second = prepared(spark), prepared(spark)
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert spark.conf.get(key) == "false"
        second.__exit__(None, None, None)
        assert spark.conf.get(key) == "true"
    assert spark.conf.get("parquet.page.verify-checksum.enabled", None) is None


ON_A_PLAIN_SESSION = """
import logging, os
from pyspark.sql import SparkSession
from oasis_spark import api

logging.basicConfig(level="INFO")
logging.getLogger("py4j").setLevel("WARNING")
os.mkdir("events")
given = {
    "spark.master": "local[2]",
    "spark.driver.host": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.eventLog.enabled": "true",
    "spark.eventLog.dir": "events",
    "spark.eventLog.compress": "false",
    "spark.hadoop.fs.s3a.secret.key": "HUSH-at-the-start",
    "fs.s3a.session.token": "HUSH-in-the-builder",
    "spark.sql.catalog.lake.s3.secret-access-key": "HUSH-for-a-catalog",
    "spark.executorEnv.AWS_SECRET_ACCESS_KEY": "HUSH-for-executors",
}
spark = SparkSession.builder.config(map=given).getOrCreate()
spark.conf.set("fs.s3a.bucket.team.secret.key", "HUSH-in-the-session")
spark.conf.set("fs.azure.account.key.lake", "HUSH-for-azure")
spark.sparkContext._jsc.hadoopConfiguration().set("fs.azure.account.key.team", "HUSH-in-hadoop")
spark.sparkContext.setJobGroup("mine", "")
arms = [{"name": name, "score": score} for name, score in (("a0", "s0"), ("a1", "s1"))]
jars = ["https://me:HUSH-in-a-setting@127.0.0.1/a.jar", "https://127.0.0.1/b.jar?sig=HUSH-signed"]
settings = {"name": "t", "arms": arms, "profile": {"jars": jars}, "solver": {"method": "projection"}}
api.design(spark, "edges.csv", settings, as_of="2026-03-02", out="new")
api.estimate(spark, "new", "responses.csv", out="results")
for edges, out in (("s3a://KEY:HUSH/in+a/path@team/edges", None), ("edges.csv", "s3a://KEY:HUSH@team/out")):
    try:
        api.design(spark, edges, settings, out=out)
    except api.InputError as error:
        print(error)
spark.stop()
"""


@pytest.mark.slow
def test_on_sparks_defaults_no_secret_is_written_and_every_job_keeps_its_group(tmp_path):
    """The virtual environment is not activated, so the python3 on the PATH lacks our packages."""
    folder, java = shutil.copytree(FORMAT_1, tmp_path / "user"), os.path.dirname(shutil.which("java"))
    (tmp_path / "python3").write_text(f'#!/bin/sh\nexec "{sys.executable}" -S "$@"\n')
    (tmp_path / "python3").chmod(0o755)
    environment = {key: value for key, value in os.environ.items() if not key.startswith("PYSPARK")}
    environment |= {"PATH": f"{tmp_path}:{java}:/usr/bin:/bin", "AWS_SECRET_ACCESS_KEY": "HUSH-in-the-environment"}
    environment |= {"SPARK_HOME": os.path.dirname(pyspark.__file__)}
    command = [sys.executable, "-c", ON_A_PLAIN_SESSION]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr[-4000:]
    assert done.stdout.count("has a password or a signature in it") == 2
    written = {str(file): file.read_bytes() for file in folder.rglob("*") if file.is_file()}
    written["messages"] = (done.stdout + done.stderr).encode()
    assert {name: found for name, data in written.items() if (found := set(re.findall(rb"HUSH[\w-]*", data)))} == {}
    events = [line for name, data in written.items() if "/events/" in name for line in data.splitlines()]
    jobs = [json.loads(line) for line in events if line.startswith(b'{"Event":"SparkListenerJobStart"')]
    assert len(jobs) > 20
    assert {job["Properties"].get("spark.jobGroup.id") for job in jobs} == {"mine"}


def test_workers_that_lack_the_package_are_explained(spark):
    def lacking(batches):
        import a_package_that_workers_lack  # noqa: F401

    with pytest.raises(SetupError, match=r"a_package_that_workers_lack.*Set PYSPARK_PYTHON"), explaining_failures():
        spark.range(1).mapInArrow(lacking, "id long").collect()
