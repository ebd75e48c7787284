"""An experiment's folder as a ranker sees it: through PyArrow's file systems, and with a manifest as plain JSON."""

import datetime as dt
import json
import os
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from oasis_spark.common.folders import (
    FORMAT_VERSION,
    MANIFEST,
    RUN_NAME,
    STOPPED,
    SWAPS,
    arrow_location,
    find,
    list_folder,
)
from oasis_spark.errors import without_secrets

_BATCH_ROWS = 100_000


class RunError(OSError):
    """There is no run to serve, or it cannot be read whole."""

    def __init__(self, message: str) -> None:
        super().__init__(without_secrets(message))


class Folder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        given = os.fspath(path).rstrip("/")
        self.path = without_secrets(given)  # for messages
        self._system, root = arrow_location(given)
        self._root = root.rstrip("/")

    def _children(self, inside: str) -> list[Any]:
        path = f"{self._root}/{inside}".rstrip("/")
        return list_folder(self._system, path) if find(self._system, path) else []

    def has(self, inside: str) -> bool:
        """Say whether the path exists. One that cannot be reached raises an error, and never passes for absent."""
        return find(self._system, f"{self._root}/{inside}") is not None

    def manifest(self, run: str) -> dict[str, Any] | None:
        """Return a run's manifest, or None if the run does not exist. `run` is its date."""
        if not self.has(f"{run}/{MANIFEST}"):
            return None
        with self._system.open_input_stream(f"{self._root}/{run}/{MANIFEST}") as file:
            document = json.loads(file.read())
        if document["format_version"] > FORMAT_VERSION:
            raise RunError(
                f"{self.path}/{run}: has format_version {document['format_version']}, and this release reads up to"
                f" {FORMAT_VERSION}. Upgrade oasis-spark."
            )
        return document

    def current(self, day: dt.date) -> tuple[str, dict[str, Any]]:
        """Return the date and the manifest of the latest run that is not after the day."""
        for run in reversed([info.base_name for info in self._children("")]):
            if RUN_NAME.fullmatch(run) and run <= day.isoformat() and (manifest := self.manifest(run)):
                return run, manifest
        cure = "Give the folder above it." if self.has(MANIFEST) else "Give the --out of oasis design."
        raise RunError(f"{self.path}: holds no run of {day} or earlier. {cure}")

    def is_stopped(self, manifest: dict[str, Any]) -> bool:
        """Say whether `oasis stop` was run. `manifest` is the current one."""
        return "stopped" in manifest or self.has(STOPPED)

    def is_being_replaced(self, run: str) -> bool:
        return self.has(f"{SWAPS}/{run}/new")

    def batches(self, run: str, table: str, columns: list[str]) -> Iterator[pa.RecordBatch]:
        """Read a run's table in batches, with those of the columns that it has."""
        for info in self._children(f"{run}/{table}"):
            if not info.is_file or info.base_name.startswith((".", "_")):
                continue
            with self._system.open_input_file(info.path) as file:
                rows = pq.ParquetFile(file, page_checksum_verification=True)
                present = [column for column in columns if column in rows.schema_arrow.names]
                yield from rows.iter_batches(_BATCH_ROWS, columns=present, use_threads=False)
