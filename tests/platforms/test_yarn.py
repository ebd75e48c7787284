"""The operations page's own commands, on YARN with HDFS and a Hive metastore."""

import datetime as dt
import os
import shlex
import shutil
import subprocess
import sys

import pytest

from oasis_spark import api
from scripts.local_cluster import SPARK_HOME
from tests.platforms.components import write_site
from tests.support import ROOT, assert_same_design, blocks, collect, edge_frame, uneven_graph

TODAY = dt.datetime.now(dt.UTC).date()
CLIENT_MODE, CLUSTER_MODE = (block for block in blocks("docs/operations.md", "sh") if "spark-submit" in block)


def write_script(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)


@pytest.fixture(scope="module")
def shell(spark, hadoop, home, tmp_path_factory):
    """Runs a script in a copy of the checkout, on a machine that is set up for the cluster."""
    rows = edge_frame(uneven_graph(1500, 0, arms=2)).rename(columns={"s0": "control_score", "s1": "treatment_score"})
    spark.sql("create database if not exists feed")
    table = spark.createDataFrame(rows.assign(day=[str(TODAY - dt.timedelta(days=1 + k % 7)) for k in rows.index]))
    table.coalesce(1).write.partitionBy("day").option("path", f"{hadoop.url}/feed/edges").saveAsTable("feed.edges")

    work = tmp_path_factory.mktemp("checkout")
    # Derby serves one process at a time, so the jobs get a copy of the metastore.
    shutil.copytree(home / "metastore", work / "metastore", ignore=shutil.ignore_patterns("*.lck"))
    write_site(hadoop.conf / "hive-site.xml", {"javax.jdo.option.ConnectionURL": f"jdbc:derby:{work}/metastore"})
    defaults = {
        "master": "yarn",
        "yarn.jars": f"local:{SPARK_HOME}/jars/*",
        "driver.bindAddress": "127.0.0.1",
        "driver.host": "127.0.0.1",
        "executor.instances": 1,
        "executor.cores": 2,
        "ui.enabled": "false",
        "sql.shuffle.partitions": 2,
    }
    (hadoop.conf / "spark-defaults.conf").write_text("".join(f"spark.{k} {v}\n" for k, v in defaults.items()))
    for name, target in {"jobs": ROOT / "jobs", "conf": ROOT / "conf", ".venv": sys.prefix}.items():
        (work / name).symlink_to(target)
    write_script(work / "hdfs", f'shift; exec {shlex.join(hadoop.java("fs.FsShell"))} "$@"')
    # Without Hadoop's native library, YARN starts a process for each file that it unpacks. So this archive only points
    # at our Python. The standalone cluster's tests use the real one.
    write_script(work / "packed" / "bin" / "python", f'exec {shlex.quote(sys.executable)} "$@"')
    shutil.make_archive(work / "dist" / "oasis-env", "gztar", work / "packed")
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("PYSPARK", "PYTHON"))}
    environment |= dict.fromkeys(("HADOOP_CONF_DIR", "SPARK_CONF_DIR"), str(hadoop.conf))
    environment |= {"SPARK_HOME": str(SPARK_HOME), "PATH": f"{SPARK_HOME}/bin:{work}:{os.environ['PATH']}"}

    def run(script):
        return subprocess.run(
            ["sh", "-c", script], cwd=work, env=environment, capture_output=True, text=True, timeout=600
        )

    with hadoop.yarn():
        yield run


def test_client_mode_finds_the_shipped_settings_and_the_hive_table(spark, hadoop, shell):
    done = shell(CLIENT_MODE.split("\n\n")[1])  # what follows the building of the archive
    assert done.returncode == 0, (done.stdout + done.stderr)[-6000:]
    settings, out = ROOT / "conf" / "production-moving.toml", f"{hadoop.url}/experiments/production"
    [day] = [row.as_of for row in api.status(spark, out).collect()]
    published = api.design(spark, "table:feed.edges", settings, as_of=day, out=out, skip_existing=True)
    assert_same_design(collect(published), collect(api.design(spark, "table:feed.edges", settings, as_of=day)))


def test_cluster_mode_designs_and_gives_back_status_2_with_its_message(spark, hadoop, shell):
    recipe = CLUSTER_MODE.replace("experiments/production", "experiments/remote")
    done = shell(recipe.replace("feed.edges", "feed.absent"))
    assert done.returncode == 2, done.stderr[-6000:]
    assert "Error: table:feed.absent" in done.stderr
    done = shell(recipe)
    assert done.returncode == 0, done.stderr[-6000:]
    assert [row.state for row in api.status(spark, f"{hadoop.url}/experiments/remote").collect()] == ["current"]
