import os
import subprocess
import sys

import pytest
from hypothesis import HealthCheck, settings
from pyspark.sql import SparkSession
from threadpoolctl import threadpool_limits

from oasis_spark.cli.main import main
from oasis_spark.cli.session import local_session, local_settings
from oasis_spark.errors import InputError
from oasis_spark.graph import jars
from oasis_spark.runtime.session import with_settings
from scripts.local_cluster import free_port
from tests.support import need

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
# On tiny tables, the JVM's optimising compiler costs more than it saves. Verifying Spark's classes slows every start.
os.environ["JAVA_TOOL_OPTIONS"] = (
    "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=400m"
    " -XX:+UnlockDiagnosticVMOptions -XX:-BytecodeVerificationRemote"
)
# The test processes already fill the cores, where BLAS's threads spend longer waiting for each other than working.
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for libraries that are still to load
threadpool_limits(1)
# The `oasis` command changes these, which bear on how a query runs. The API is tested under Spark's own defaults.
COMMANDS_OWN = (
    "spark.sql.legacy.parquet.nanosAsLong",
    "spark.sql.optimizer.canChangeCachedPlanOutputPartitioning",
    "spark.sql.execution.arrow.maxRecordsPerBatch",
    "spark.sql.inMemoryColumnarStorage.compressed",
)


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow, as CI does")
    parser.addoption("--platforms", action="store_true", help="run tests/platforms, and no other test")


def pytest_make_parametrize_id(val, argname):
    """Both test processes must name each test alike, and bytes can hold the time, as gzip's do."""
    return argname if isinstance(val, bytes) else None


def is_platform_test(item):
    return item.path.parent.name == "platforms"


def pytest_collection_modifyitems(config, items):
    """They need a Spark session of their own, and a process can have only one."""
    if config.getoption("--platforms"):
        items[:] = filter(is_platform_test, items)


# CI must end within 40 minutes, so it leaves these to a run with --slow. Each is part of a test's id.
LONGEST = (
    "benchmarks/design.py",
    "benchmarks/estimate.py",
    "benchmarks/loop.py",
    "benchmarks/solver.py",
    "test_a_design_notices_that_an_arm_favours_other_producers[boosts]",
    "test_a_month[boosts]",
    "test_a_ramp_of_boosts",
    "test_both_corrections_hold_in_the_papers_world",
    "test_cluster_mode_designs",
    "test_dose_holds_and_beats_the_oracle",
    "test_jitter_brings_dose_near_the_oracle",
    "test_limits_in_combination",
    "test_one_table_of_requests_leads_from_init_to_the_planted_effect[boosts]",
    "test_the_most_metrics_and_covariates",
    "test_the_tutorial_runs_over_spark_connect",
    "test_the_tutorials_profile",
    "while_publishing_and_estimate[s3a]",
)


def pytest_runtest_setup(item):
    if any(part in item.nodeid for part in LONGEST) and not item.config.getoption("--slow"):
        pytest.skip("takes too long for CI: pass --slow to run it")
    if is_platform_test(item) and not item.config.getoption("--platforms"):
        pytest.skip("starts HDFS, YARN and S3, and needs 1 GB of jars: run scripts/test --platforms")
    if item.get_closest_marker("slow") and not (item.config.getoption("--slow") or os.environ.get("CI") == "true"):
        pytest.skip("is one of the slowest: pass --slow to run it")


@pytest.fixture(scope="session")
def graphframes_jars():
    """The settings that load the jars, or else the reason why they cannot be had."""
    try:
        found = jars.session_settings([])
    except InputError as error:
        return str(error)
    return found if "spark.jars" in found else "fetching the GraphFrames jar for the tests needs Maven"


@pytest.fixture(scope="session")
def spark(graphframes_jars, tmp_path_factory):
    session = local_session(
        {
            "spark.master": "local[2]",
            "spark.driver.memory": "3g",
            "spark.driver.maxResultSize": "1g",
            "spark.sql.shuffle.partitions": "2",
            "spark.sql.execution.arrow.localRelationThreshold": "0",  # or the planner itself works through every row
            "spark.sql.ansi.enabled": os.environ.get("OASIS_TEST_ANSI", "true"),
            "spark.connect.grpc.binding.address": "127.0.0.1",
            "spark.connect.grpc.binding.port": free_port(),
            "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
            **(graphframes_jars if isinstance(graphframes_jars, dict) else {}),
        }
    )
    for key in COMMANDS_OWN:
        session.conf.unset(key)
    yield session
    session.stop()


@pytest.fixture(scope="session")
def over_connect(spark):
    """Runs Python as the client of a real Connect server, in a folder that is not the server's. Returns its stdout."""
    need(not spark.version.startswith("3"), "the Spark Connect server ships with Spark 4")
    spark._jvm.org.apache.spark.sql.connect.service.SparkConnectService.start(spark.sparkContext._jsc.sc())
    port = spark.sparkContext.getConf().get("spark.connect.grpc.binding.port")

    def run(code, folder, *arguments):
        environment = os.environ | {"SPARK_REMOTE": f"sc://127.0.0.1:{port}"}
        command = [sys.executable, "-c", code, *map(str, arguments)]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=900)
        assert done.returncode == 0, done.stderr[-4000:]
        return done.stdout

    return run


@pytest.fixture(scope="module", autouse=True)
def empty_cache():
    """Unpublished designs stay cached, and every later query would be compared with each of them."""
    yield
    if session := SparkSession.getActiveSession():
        session.catalog.clearCache()


@pytest.fixture
def oasis(spark, capsys, request):
    """Run a command on the shared session, as a job if it tests a platform. Returns its status, stdout and stderr."""

    def run(*arguments):
        local = not is_platform_test(request.node)
        with with_settings(spark, {key: local_settings()[key] for key in COMMANDS_OWN if local}):
            status = main([str(argument) for argument in arguments], local=local)
        return status, *capsys.readouterr()

    return run
