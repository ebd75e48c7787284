"""Spark's failures as messages. A damaged file is bad input, while one that is gone or out of reach is not."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from py4j.protocol import Py4JError, Py4JJavaError, Py4JNetworkError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, DataFrameReader

from oasis_spark.errors import InputError, SetupError, StoreError
from oasis_spark.runtime.files import literal, reason

_FILE = re.compile(
    r"(?:error while reading file|cannot be converted in file|footer for file:?) (?!\S*/_staging/)(\S+?)\.?\s"
)
_GONE = re.compile(r"FileNotFoundException|FILE_NOT_EXIST|PATH_NOT_FOUND|NoSuchFileException")
_OUT_OF_REACH = re.compile(
    r"^.*(Input/output error|Socket\w*Exception|ConnectException|Timeout\w*Exception|BlockMissing|Stale file"
    r"|Permission denied|AccessControl|AccessDenied|AWS\w+Exception|RemoteFileChanged|Too many open files|FSError).*$",
    re.MULTILINE,
)
_DISK_FULL = re.compile(r"No space left on device|Disk quota exceeded|\w*QuotaExceededException.*")
_WRONG_PYTHON = re.compile(
    r"ModuleNotFoundError: No module named \S+|Python in worker has different version.*?(?=,)"
    r'|Cannot run program "\S*python\S*"'
)
_MORE_MEMORY = "Raise spark.driver.memory (SPARK_DRIVER_MEMORY for the oasis command), or spark.executor.memory."
_EXPORT_AGAIN = "Export it again."
_CAUSE = re.compile(r"^Caused by: (.*)", re.MULTILINE)


def _failure(error: Exception, path: str, what: str, cure: str = _EXPORT_AGAIN) -> Exception:
    text = str(error)
    cause = [reason(error), *_CAUSE.findall(text)][-1][:400]
    if out_of_reach := _OUT_OF_REACH.search(text):
        return StoreError(f"{path}: could not be read ({out_of_reach[0].strip()[:400]}).")
    if _GONE.search(text):
        return StoreError(
            f"{path}: vanished while it was being read ({cause}). Run again once nothing is writing there."
        )
    return InputError(f"{path}: {what} ({cause}). {cure}")


@contextmanager
def explained(source: str, kind: str, cure: str = _EXPORT_AGAIN) -> Iterator[None]:
    """Turn Spark's failures into messages, while a table is opened."""
    try:
        yield
    except (PySparkException, Py4JJavaError) as error:
        raise _failure(error, source, f"cannot be read as {kind}", cure) from error


@contextmanager
def explaining_failures() -> Iterator[None]:
    """Explain what fails during a command. A fault in one file shows only when a task opens it, in whichever query."""
    try:
        yield
    except (PySparkException, Py4JError, ConnectionRefusedError) as error:
        if any(isinstance(each, Py4JNetworkError | ConnectionRefusedError) for each in (error, error.__cause__)):
            raise SetupError(f"Spark's JVM has stopped, most likely for want of memory. {_MORE_MEMORY}") from error
        text = str(error)
        if "java.lang.OutOfMemoryError" in text:
            raise SetupError(f"Spark ran out of memory. {_MORE_MEMORY}") from error
        if python := _WRONG_PYTHON.search(text):
            raise SetupError(
                f"Spark's workers cannot run oasis-spark ({python[0]}). Set PYSPARK_PYTHON, before the session starts,"
                f" to a Python that has it installed on every executor. On this machine that is {sys.executable}."
            ) from None
        if full := _DISK_FULL.search(text):
            raise StoreError(
                f"Spark ran out of disk ({full[0][:400]}). Free some space in --out or in spark.local.dir."
            ) from error
        if found := _FILE.search(text) or re.search(r"FileNotFoundException: (?:File )?(\S+)", text):
            raise _failure(
                error, found[1], "cannot be read. It is damaged, or unlike the table's other files"
            ) from error
        raise


def require_all_read(label: str, read: int, expected: int | None, unit: str = "rows") -> None:
    """Hold what was read against what is known to be there, so that no setting or fault of a reader can lose any."""
    if expected is not None and read != expected:
        raise StoreError(
            f"{label}: has {expected:,} {unit}, and Spark read {read:,}. A file is damaged or out of reach, or the"
            " table changed while it was read. Check its files, and run again once nothing is writing there."
        )


def load_files(reader: DataFrameReader, paths: list[str]) -> DataFrame:
    """Load exactly these files. Spark lists them again, and has its own rules for dropping some."""
    frame = reader.load([literal(path) for path in paths])
    require_all_read(paths[0].rpartition("/")[0], len(frame.inputFiles()), len(paths), "files")
    return frame
