"""Which versions of Spark, Java and Python go together. docs/platforms.md has the same table."""

import importlib
import importlib.util
import os
import re
import sys
from dataclasses import dataclass
from functools import cache

import pyspark
from pyspark.sql import SparkSession

from oasis_spark.common import progress
from oasis_spark.errors import SetupError
from oasis_spark.runtime.store import has_context


@dataclass(frozen=True)
class Support:
    java: tuple[int, ...]  # the releases with long-term support
    newest_java: int  # that runs at all
    newest_python: tuple[int, int]


# Spark 3.5's Arrow fails from Java 21 on, and Spark 4's Hadoop from Java 24 on.
SUPPORTED = {
    (3, 5): Support((8, 11, 17), 20, (3, 12)),
    (4, 0): Support((17, 21), 23, (3, 13)),
    (4, 1): Support((17, 21), 23, (3, 14)),
}


def release(version: str) -> tuple[int, int]:
    major, minor = re.findall(r"\d+", version)[:2]
    return int(major), int(minor)


def java_release(version: str) -> int:
    """Return the number of a Java release. Java 8 calls itself 1.8."""
    return int(re.findall(r"\d+", version.removeprefix("1."))[0])


def java_cure(spark: str) -> str:
    *others, last = SUPPORTED.get(release(spark), SUPPORTED[max(SUPPORTED)]).java
    return f"Install Java {', '.join(map(str, others))} or {last}, and put it on the PATH or set JAVA_HOME."


@cache
def check_versions(spark: str, java: int | None, python: tuple[int, int]) -> None:
    """Refuse versions that are known to fail. What is only unknown gets a note, once."""
    if release(spark) < min(SUPPORTED):
        raise SetupError(f"oasis-spark needs Spark 3.5 or later, and this is Spark {spark}.")
    support = SUPPORTED.get(release(spark))
    if support is None:
        progress.note(f"Spark {spark} is newer than any that this release of oasis-spark was fully tested on.")
        return
    if java is not None and not support.java[0] <= java <= support.newest_java:
        raise SetupError(f"Spark {spark} does not work on Java {java}. {java_cure(spark)}")
    if python > support.newest_python:
        newest = ".".join(map(str, support.newest_python))
        progress.note(f"Spark {spark} is not known to work on this Python. If it fails, use Python {newest}.")


def _supply_distutils() -> None:
    """Supply distutils, which PySpark 3.5 imports and Python 3.12 lacks.

    Importing setuptools does that, even from an archive.
    """
    if release(pyspark.__version__) < (4, 0) and importlib.util.find_spec("distutils") is None:
        try:
            importlib.import_module("setuptools")
        except ImportError:
            raise SetupError("PySpark 3.5 needs setuptools on Python 3.12 and later. Install it with pip.") from None


def check_system() -> None:
    """Check what a local Spark needs of this machine, before it starts."""
    if sys.platform == "win32" and not os.path.isfile(
        os.path.join(os.environ.get("HADOOP_HOME", ""), "bin/winutils.exe")
    ):
        raise SetupError(
            "On Windows, Spark cannot write files without Hadoop's winutils.exe. Run oasis under WSL, or set"
            " HADOOP_HOME"
            " to a folder that has bin/winutils.exe."
        )


def require_supported(spark: SparkSession) -> None:
    _supply_distutils()
    java = spark._jvm.System.getProperty("java.version") if has_context(spark) else None  # type: ignore[union-attr]
    check_versions(spark.version, java and java_release(java), sys.version_info[:2])
