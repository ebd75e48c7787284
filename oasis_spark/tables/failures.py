"""A file that Spark fails to read: damaged, which is bad input, or gone or out of reach, which is not."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException

from oasis_spark.errors import InputError, StoreError
from oasis_spark.runtime.store import reason

_FILE = re.compile(
    r"(?:error while reading file|cannot be converted in file|footer for file:?) (?!\S*/_staging/)(\S+?)\.?\s"
)
_GONE = re.compile(r"FileNotFoundException|FILE_NOT_EXIST|PATH_NOT_FOUND|NoSuchFileException")
_OUT_OF_REACH = re.compile(
    r"^.*(Input/output error|Socket\w*Exception|ConnectException|Timeout\w*Exception|BlockMissing|Stale file|No space"
    r"|Permission denied|AccessControl|AccessDenied|AWS\w+Exception|RemoteFileChanged|Too many open files|FSError).*$",
    re.MULTILINE,
)
_CAUSE = re.compile(r"^Caused by: (.*)", re.MULTILINE)


def _failure(error: Exception, path: str, what: str) -> Exception:
    text = str(error)
    cause = [reason(error), *_CAUSE.findall(text)][-1][:400]
    if out_of_reach := _OUT_OF_REACH.search(text):
        return StoreError(f"{path}: could not be read ({out_of_reach[0].strip()[:400]}).")
    if _GONE.search(text):
        return StoreError(
            f"{path}: vanished while it was being read ({cause}). Run again once nothing is writing there."
        )
    return InputError(f"{path}: {what} ({cause}). Export it again.")


@contextmanager
def explained(source: str, kind: str) -> Iterator[None]:
    """While a table is opened."""
    try:
        yield
    except (PySparkException, Py4JJavaError) as error:
        raise _failure(error, source, f"cannot be read as {kind}") from error


@contextmanager
def refusing_damaged_files() -> Iterator[None]:
    """A fault in one file among many shows only when a task opens it, in whichever query comes first."""
    try:
        yield
    except (PySparkException, Py4JJavaError) as error:
        gone = re.search(r"FileNotFoundException: (?:File )?(\S+)", str(error))
        if found := _FILE.search(str(error)) or gone:
            raise _failure(
                error, found[1], "cannot be read. It is damaged, or unlike the table's other files"
            ) from error
        raise
