import os
import shlex
import sys

import pytest

from oasis_spark.cli.session import local_settings, submitted_session
from scripts.local_cluster import free_port
from tests.platforms.components import Hadoop, documented_options, fetch, s3_settings


@pytest.fixture(scope="session")
def s3_port():
    return free_port()


@pytest.fixture(scope="session")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("home")


@pytest.fixture(scope="session")
def spark(home, s3_port):
    """The session that a job builds for itself, given the platforms page's options and nothing about Hive."""
    packages, documented = documented_options()
    settings = local_settings() | documented | {f"spark.hadoop.{k}": v for k, v in s3_settings(s3_port).items()}
    settings |= {
        "spark.master": "local[2]",
        "spark.driver.memory": "3g",
        "spark.driver.extraClassPath": os.pathsep.join(map(str, fetch(packages))),
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.catalog.lake.warehouse": str(home / "lake"),
        "spark.sql.warehouse.dir": str(home / "warehouse"),
        "spark.hadoop.javax.jdo.option.ConnectionURL": f"jdbc:derby:;databaseName={home}/metastore;create=true",
        "spark.databricks.delta.snapshotPartitions": "1",
    }
    settings["spark.driver.extraJavaOptions"] += f" -Dderby.stream.error.file={home}/derby.log"
    options = [word for key, value in settings.items() for word in ("--conf", f"{key}={value}")]
    os.environ |= {"PYSPARK_SUBMIT_ARGS": shlex.join([*options, "pyspark-shell"]), "PYSPARK_PYTHON": sys.executable}
    session = submitted_session()
    yield session
    session.stop()


@pytest.fixture(scope="session")
def hadoop(tmp_path_factory):
    with Hadoop(tmp_path_factory.mktemp("hadoop")).hdfs() as running:
        yield running
