"""What is special to a job under spark-submit: its session, and getting its exit status out of a cluster."""

import os
import re
import sys

import pyspark
from py4j.protocol import Py4JError
from pyspark import SparkConf, SparkContext
from pyspark.sql import SparkSession

from oasis_spark.runtime import platforms
from oasis_spark.runtime.store import reason, store_for

EXIT_FILE = "spark.oasis.exitFile"
_CATALOG = "spark.sql.catalogImplementation"
_HIVE_CLASSES = ("org.apache.hadoop.hive.conf.HiveConf", "org.apache.spark.sql.hive.HiveSessionStateBuilder")


def _given_settings() -> SparkConf:
    """Those of spark-submit and spark-defaults.conf, before any session exists."""
    SparkContext._ensure_initialized()
    return SparkConf()


def _has_hive() -> bool:
    loader = SparkContext._jvm.Thread.currentThread().getContextClassLoader()  # type: ignore[union-attr]
    try:
        return all(loader.loadClass(name) for name in _HIVE_CLASSES)
    except Py4JError:
        return False


def submitted_session() -> SparkSession:
    """With Hive's catalog, as in Spark's own shells, unless the user has chosen. Only naming a table connects to it."""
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
    """Writes the status where it is asked for, since in cluster deploy mode spark-submit does not return it."""
    path = _given_settings().get(EXIT_FILE, None) if "PYSPARK_GATEWAY_PORT" in os.environ else None
    if path:
        try:
            store = store_for(submitted_session())
            if store.exists(path) and not re.fullmatch(rb"0?\n?|[12]\n.*", store.read(path, 100), re.DOTALL):
                raise FileExistsError("that file exists, and holds no exit status")
            store.publish(path, "".join(f"{line}\n" for line in [status, *problems]).encode())
        except Exception as error:  # a missing file reads as a failure, which is the safe side
            print(f"Error: {path}: the exit status could not be written ({reason(error)}).", file=sys.stderr)
