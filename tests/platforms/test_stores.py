"""An experiment's life on HDFS and on S3A, against the same on a local disk."""

import json
import re
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import boto3
import pandas as pd
import pytest

from oasis_spark import api
from oasis_spark.runtime.store import HadoopStore
from tests.platforms.components import moto
from tests.support import FORMAT_1, assert_same_design, collect, config, edge_frame, uneven_graph, unlabelled

KILLED_WHILE_PUBLISHING = """
import json, os, signal, sys
from oasis_spark import api
from oasis_spark.cli.session import submitted_session
from oasis_spark.runtime.store import HadoopStore

edges, settings, out = sys.argv[1:]
rename = HadoopStore.rename

def rename_then_die(store, source, target):
    rename(store, source, target)
    if target.endswith("/2026-03-05/boosts"):
        os.killpg(0, signal.SIGKILL)

HadoopStore.rename = rename_then_die
api.design(submitted_session(), edges, json.loads(settings), as_of="2026-03-05", out=out, overwrite=True)
"""
SETTINGS = config("solver.method=projection")


@pytest.fixture(scope="module", params=["hdfs", "s3a"])
def root(request, s3_port, tmp_path_factory):
    if request.param == "hdfs":
        yield f"{request.getfixturevalue('hadoop').url}/a team"
        return
    with moto(tmp_path_factory.mktemp("moto"), s3_port):
        keys = {"aws_access_key_id": "dummy", "aws_secret_access_key": "dummy", "region_name": "us-east-1"}
        boto3.client("s3", endpoint_url=f"http://127.0.0.1:{s3_port}", **keys).create_bucket(Bucket="team")
        yield "s3a://team/a team"


@pytest.fixture(scope="module")
def local(spark, tmp_path_factory):
    """The inputs, the design and the readout on a local disk. Two runs on the same edges read out as one does."""
    folder = tmp_path_factory.mktemp("local")
    edge_frame(uneven_graph(800, 0, arms=2)).to_parquet(folder / "edges.parquet")
    design = api.design(spark, folder / "edges.parquet", SETTINGS, out=folder / "experiment")
    effects = api.estimate(spark, design, FORMAT_1 / "responses.csv").effects.toPandas()
    return folder, collect(design), effects


def test_of_many_jobs_one_creates_a_file(spark, root):
    store, start = HadoopStore(spark), Barrier(6)

    def create(number):
        start.wait()
        return store.create_exclusively(f"{root}/ticket", b"%d" % number)

    with ThreadPoolExecutor(6) as threads:
        won = list(threads.map(create, range(6)))
    assert sum(won) == 1
    assert store.read(f"{root}/ticket") == b"%d" % won.index(True)


def test_a_full_folder_is_not_blamed_on_another_job(spark, hadoop, local):
    out = f"{hadoop.url}/over its quota"
    system, location = HadoopStore(spark)._open(out)
    system.mkdirs(location)
    system.setQuota(location, 1000, 1)  # room for files, and none for their bytes
    with pytest.raises(OSError, match=r"could not be written.*quota"):
        api.design(spark, local[0] / "edges.parquet", SETTINGS, out=out)


def test_design_a_race_to_redesign_a_kill_while_publishing_and_estimate(spark, root, local):
    (folder, tables, effects), store = local, HadoopStore(spark)
    edges, responses, out = f"{root}/edges.parquet", f"{root}/responses.csv", f"{root}/experiment"
    store.write(edges, (folder / "edges.parquet").read_bytes())
    store.write(responses, (FORMAT_1 / "responses.csv").read_bytes())
    api.design(spark, edges, SETTINGS, as_of="2026-03-02", out=out)

    with ThreadPoolExecutor(2) as threads:
        jobs = [threads.submit(api.design, spark, edges, SETTINGS, as_of="2026-03-05", out=out) for _ in range(2)]
    [winner], [refusal] = (
        [job.result() for job in jobs if not job.exception()],
        list(filter(None, (job.exception() for job in jobs))),
    )
    assert isinstance(refusal, api.InputError)
    assert re.search("another job|run exists", str(refusal))

    command = [sys.executable, "-c", KILLED_WHILE_PUBLISHING, edges, json.dumps(SETTINGS.given()), out]
    killed = subprocess.run(command, cwd=folder, capture_output=True, text=True, start_new_session=True)
    assert killed.returncode == -signal.SIGKILL, killed.stderr[-4000:]
    assert [row.state for row in api.status(spark, out).collect()] == ["current", "being replaced"]
    with pytest.raises(api.InputError, match="being replaced"):
        api.estimate(spark, out, responses)

    finished = api.design(spark, edges, SETTINGS, as_of="2026-03-05", out=out, skip_existing=True)
    assert finished.manifest["run_id"] != winner.manifest["run_id"]
    assert not store.children_if_any(f"{out}/_staging")
    assert_same_design(collect(finished), tables)
    result = api.estimate(spark, out, responses, out=f"{root}/results")
    pd.testing.assert_frame_equal(unlabelled(result.effects.toPandas()), unlabelled(effects), rtol=1e-6)
    assert store.read(f"{root}/results/effects.csv").startswith(b"metric,arm,estimator")

    api.stop(spark, out, as_of="2026-03-05")
    assert [row.state for row in api.status(spark, out).collect()] == ["past", "past", "stopped"]
    with pytest.raises(api.InputError, match="was stopped"):
        api.design(spark, edges, SETTINGS, as_of="2026-03-09", out=out)
