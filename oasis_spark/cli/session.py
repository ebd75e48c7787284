"""Where a command's Spark session comes from: this machine for `oasis`, or else spark-submit."""

import atexit
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

import pyspark
from py4j.protocol import Py4JError
from pyspark import SparkConf, SparkContext
from pyspark.sql import SparkSession

from oasis_spark.errors import SetupError
from oasis_spark.runtime import platforms
from oasis_spark.runtime.files import reason
from oasis_spark.runtime.memory import machine_bytes
from oasis_spark.runtime.store import store_for

# ----------------------------------------------------------------------------------------------------------------------
# The Spark session of the `oasis` command: a local one, sized to the machine.

# Built for throughput, and to spend less of a short job compiling Spark's planner with the slow optimiser.
_JVM_OPTIONS = (
    "-XX:+IgnoreUnrecognizedVMOptions -XX:+UseParallelGC -XX:+UseTransparentHugePages -XX:InitialRAMPercentage=12"
    " -XX:-DontCompileHugeMethods -XX:Tier4InvocationThreshold=60000 -XX:Tier4MinInvocationThreshold=10000"
    " -XX:Tier4CompileThreshold=100000"
    " -Darrow.enable_unsafe_memory_access=true -Darrow.enable_null_check_for_get=false"  # Spark has checked already
    " -XX:+ExitOnOutOfMemoryError"  # or Spark waits for ever for the thread that died of it
)
_LONGEST_SOCKET_FOLDER = 60  # bytes, since a socket's whole path may have only about 100


def _require_java() -> None:
    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java", path=os.path.join(home, "bin") if home else None)
    answer = subprocess.run([java, "-version"], capture_output=True, text=True, check=False) if java else None
    found = re.search(r'version "(\d[^"]*)', answer.stderr) if answer else None
    if answer and answer.returncode:
        said = " ".join((answer.stderr or answer.stdout).split())[:500]
        raise SetupError(f"Spark needs Java, and {java} failed to start. It said: {said}")
    if not found:
        where = f"in JAVA_HOME ({home})" if home else "on the PATH"
        raise SetupError(f"Spark needs Java, and none was found {where}. {platforms.java_cure(pyspark.__version__)}")
    platforms.check_versions(pyspark.__version__, platforms.java_release(found[1]), sys.version_info[:2])


def local_settings() -> dict[str, str]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # Half is left for the Python workers and the system's file cache.
    memory = os.environ.get("SPARK_DRIVER_MEMORY") or f"{max(machine_bytes() // 2**21, 1024)}m"
    logging = Path(__file__).with_name("log4j2.properties").as_uri()
    return {
        "spark.master": f"local[{cores}]",
        "spark.driver.memory": memory,
        "spark.driver.maxResultSize": "0",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.extraJavaOptions": f"-Dlog4j2.configurationFile={logging} {_JVM_OPTIONS}",
        "spark.sql.artifact.isolation.enabled": "false",  # it sends every class look-up to the driver
        "spark.sql.icu.caseMappings.enabled": "false",  # the first lower() would spend seconds on loading them
        "spark.sql.codegen.cache.maxEntries": "1000",
        "spark.sql.inMemoryColumnarStorage.compressed": "false",
        "spark.sql.execution.arrow.maxRecordsPerBatch": "50000",
        "spark.network.timeout": "24h",  # a laptop that sleeps has not lost its executor
        "spark.sql.legacy.parquet.nanosAsLong": "true",  # pandas writes times that Spark otherwise refuses
        "spark.python.daemon.module": "oasis_spark.cli.daemon",
        # Workers keep the memory that they free, since asking the system for it again costs more than using it.
        "spark.executorEnv.MALLOC_MMAP_THRESHOLD_": str(2**25),
        "spark.executorEnv.MALLOC_TRIM_THRESHOLD_": str(2**29),
        "spark.executorEnv.ARROW_DEFAULT_MEMORY_POOL": "system",
        "spark.buffer.size": str(2**20),  # of the pipes to Python
        "io.file.buffer.size": str(2**16),  # or Parquet would allocate one as large as those for every page
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": str(8 * cores),
        # Up to this many partitions, Spark writes a shuffle twice: a file for each, and then all of them joined.
        "spark.shuffle.sort.bypassMergeThreshold": str(8 * cores),
        "spark.sql.optimizer.canChangeCachedPlanOutputPartitioning": "true",
        "spark.sql.execution.arrow.pyspark.enabled": "true",
        "spark.sql.maxPlanStringLength": "1024",  # plans are printed for a UI that is off, at great length
        "spark.python.sql.dataFrameDebugging.enabled": "false",
    }


def socket_settings(master: str) -> dict[str, str]:
    """Return the settings with which Spark 4.1 and later talk to Python over Unix sockets.

    Those are in a folder that only this user can enter.

    Over loopback TCP, a task that streams much data both ways can stall for good on a recent Linux.
    """
    if sys.platform != "linux" or not master.startswith("local"):
        return {}
    folder = tempfile.mkdtemp(prefix="oasis-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    if len(os.fsencode(folder)) > _LONGEST_SOCKET_FOLDER or not folder.isascii():
        return {}
    return {"spark.python.unix.domain.socket.enabled": "true", "spark.python.unix.domain.socket.dir": folder}


def local_session(extra: dict[str, str] | None = None, warm: bool = False) -> SparkSession:
    if os.environ.get("SPARK_REMOTE") or SparkSession.getActiveSession():
        return SparkSession.builder.getOrCreate()
    platforms.check_system()
    _require_java()
    os.environ["PYSPARK_PYTHON"] = sys.executable
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    builder, settings = SparkSession.builder.appName("oasis"), local_settings() | (extra or {})
    for key, value in (socket_settings(settings["spark.master"]) | settings).items():
        builder = builder.config(key, value)
    # The JVM greets on the stderr that it inherits. Its real errors reach Python as exceptions.
    saved = os.dup(2)
    with tempfile.TemporaryFile() as greeting:
        os.dup2(greeting.fileno(), 2)
        try:
            spark = builder.getOrCreate()
        except Exception as error:
            greeting.seek(0)
            raise SetupError(
                f"Spark did not start: {greeting.read().decode(errors='replace')[-1500:] or error}"
            ) from None
        finally:
            os.dup2(saved, 2)
            os.close(saved)
    if warm:
        _warm_up(spark)
    return spark


def _warm_up(spark: SparkSession) -> None:
    """Start both kinds of Python worker in the background, while the first query is planned on one core."""

    def start_workers() -> None:
        with suppress(Exception):  # whatever is wrong, the job itself will report
            rows = spark.createDataFrame(spark.sparkContext.parallelize([(0,)], 1), "id long")
            rows.mapInArrow(lambda batches: batches, "id long").collect()

    threading.Thread(target=start_workers, daemon=True).start()


# ----------------------------------------------------------------------------------------------------------------------
# What is special to a job under spark-submit: its session, and getting its exit status out of a cluster.

EXIT_FILE = "spark.oasis.exitFile"
_CATALOG = "spark.sql.catalogImplementation"
_HIVE_CLASSES = ("org.apache.hadoop.hive.conf.HiveConf", "org.apache.spark.sql.hive.HiveSessionStateBuilder")


def _given_settings() -> SparkConf:
    """Return the settings of spark-submit and spark-defaults.conf, before any session exists."""
    SparkContext._ensure_initialized()
    return SparkConf()


def _has_hive() -> bool:
    loader = SparkContext._jvm.Thread.currentThread().getContextClassLoader()  # type: ignore[union-attr]
    try:
        return all(loader.loadClass(name) for name in _HIVE_CLASSES)
    except Py4JError:
        return False


def submitted_session() -> SparkSession:
    """Build the session of a submitted job.

    It has Hive's catalog, as in Spark's own shells, unless the user has chosen. Only naming a table connects to it.
    """
    builder = SparkSession.builder
    if os.environ.get("SPARK_REMOTE"):
        return builder.getOrCreate()
    given = _given_settings()
    java = platforms.java_release(SparkContext._jvm.System.getProperty("java.version"))  # type: ignore[union-attr]
    platforms.check_versions(pyspark.__version__, java, sys.version_info[:2])
    if not given.contains(_CATALOG) and _has_hive():
        builder = builder.enableHiveSupport()
    return builder.getOrCreate()


def record_exit(status: int, problems: list[str]) -> None:
    """Write the status where it is asked for, since in cluster deploy mode spark-submit does not return it."""
    path = _given_settings().get(EXIT_FILE, None) if "PYSPARK_GATEWAY_PORT" in os.environ else None
    if path:
        try:
            store = store_for(submitted_session())
            if store.exists(path) and not re.fullmatch(rb"0?\n?|[12]\n.*", store.read(path, 100), re.DOTALL):
                raise FileExistsError("that file exists, and holds no exit status")
            store.publish(path, "".join(f"{line}\n" for line in [status, *problems]).encode())
        except Exception as error:  # a missing file reads as a failure, which is the safe side
            print(f"Error: {path}: the exit status could not be written ({reason(error)}).", file=sys.stderr)
