import json
import os
import shlex
import signal
import subprocess
import sys

import pytest

from oasis_spark.api import load_config
from tests.support import FIXTURES, ROOT, SIX, SIX_INPUTS, need

CONNECT = """
import sys
from pyspark.sql import SparkSession
from oasis_spark import api

spark, folder = SparkSession.builder.remote(sys.argv[3]).getOrCreate(), sys.argv[1]
feedback = spark.read.parquet(f"{folder}/experiment/2026-03-02/edges").selectExpr("producer", "consumer", "p feedback")
api.estimate(spark, f"{folder}/experiment", f"{folder}/responses.csv", feedback=feedback, out="results")
try:
    api.design(spark, f"{folder}/edges.csv", sys.argv[2])
except api.InputError as error:
    print(error)
"""

AIRFLOW = """
import datetime as dt, json, runpy, sys, types
dag = runpy.run_path(sys.argv[1])["dag"]
dag.validate()
task = dag.get_task("design")
run = types.SimpleNamespace(run_after=dt.datetime(2026, 3, 5, 4, tzinfo=dt.UTC))
task.render_template_fields({"dag_run": run})
print(json.dumps([dag.schedule, task.bash_command]))
"""


@pytest.mark.slow
def test_a_job_killed_while_writing_publishes_nothing_and_can_be_run_again(oasis, tmp_path):
    arguments = ["design", *SIX_INPUTS, "--as-of", "2026-03-02", "--out", tmp_path]
    with subprocess.Popen(
        [sys.executable, "-m", "oasis_spark", *arguments], text=True, stderr=subprocess.PIPE, start_new_session=True
    ) as job:
        assert any("Auditing" in line for line in job.stderr)
        os.killpg(job.pid, signal.SIGKILL)
    assert list(tmp_path.glob("_staging/*/*/boosts")) and not (tmp_path / "2026-03-02").exists()
    assert oasis(*arguments)[0] == 0
    assert (tmp_path / "2026-03-02" / "manifest.json").exists() and not list(tmp_path.glob("_staging/*"))


def test_over_spark_connect_estimate_works_and_design_says_why_not(spark, tmp_path):
    need(not spark.version.startswith("3"), "the Spark Connect server ships with Spark 4")
    server = spark._jvm.org.apache.spark.sql.connect.service.SparkConnectService
    server.start(spark.sparkContext._jsc.sc())
    port = spark.sparkContext.getConf().get("spark.connect.grpc.binding.port")
    arguments = [FIXTURES / "format-1", SIX / "experiment.toml", f"sc://127.0.0.1:{port}"]
    done = subprocess.run(
        [sys.executable, "-c", CONNECT, *arguments], cwd=tmp_path, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr[-4000:]
    assert "needs a SparkContext" in done.stdout and "y,a1,dose," in (tmp_path / "results" / "effects.csv").read_text()


def test_the_dag_loads_in_airflow_and_matches_the_cron_line(tmp_path):
    python = os.environ.get("AIRFLOW_PYTHON")
    need(python, "set AIRFLOW_PYTHON to a Python that has Airflow 3")
    done = subprocess.run(
        [python, "-c", AIRFLOW, ROOT / "conf" / "airflow_dag.py"],
        env=os.environ | {"AIRFLOW_HOME": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-4000:]
    schedule, command = json.loads(done.stdout.splitlines()[-1])
    *shared, overwrite, flag, date = shlex.split(command.replace("/opt/oasis-spark/", ""))
    assert (overwrite, flag, date) == ("--overwrite", "--as-of", "2026-03-05")
    cron = (ROOT / "conf" / "crontab").read_text().splitlines()[-1]
    assert cron.startswith(schedule) and " ".join(shared) in cron
    assert (ROOT / shared[3]).is_file() and load_config(ROOT / shared[5]).edges.time
