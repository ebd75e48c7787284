"""Finding an experiment's runs, and reading their tables."""

import datetime as dt
import json
from contextlib import suppress
from dataclasses import dataclass, replace

from pydantic import ValidationError
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from oasis_spark.common.folder_format import (
    FORMAT_VERSION,
    MANIFEST,
    PRODUCER_BOOSTS,
    REPLACED,
    RUN_NAME,
    SWAPS,
    TABLES,
)
from oasis_spark.errors import InputError
from oasis_spark.experiment.manifest import Manifest
from oasis_spark.runtime.failures import explained, require_all_read
from oasis_spark.runtime.store import Store, literal


@dataclass(frozen=True)
class Run:
    path: str
    manifest: Manifest
    modified: dt.datetime | None = None  # its manifest's file. A copy changes this
    is_replaced: bool = False  # by --overwrite

    @property
    def as_of(self) -> dt.date:
        return self.manifest.date

    @property
    def table_names(self) -> list[str]:
        optional = [PRODUCER_BOOSTS] if self.manifest.config.compensation.new_edges else []
        return [*TABLES, *optional]

    def pattern(self, name: str) -> str:
        return literal(f"{self.path}/{name}")

    def table(self, spark: SparkSession, name: str, schema: StructType | str | None = None) -> DataFrame:
        with explained(f"{self.path}/{name}", "a run's table", cure="Restore the run's folder."):
            return (spark.read.schema(schema) if schema else spark.read).parquet(self.pattern(name))


def require_whole(spark: SparkSession, runs: list[Run]) -> None:
    """Hold each table's rows against its manifest, so that a file that was lost or doubled is noticed.

    This takes one job, which reads only the files' footers. A manifest does not count all of `edges/`.
    """
    if not runs:
        return
    tables = []
    for run in runs:
        counts = run.manifest.counts
        sizes = {"members": counts.members, "boosts": counts.boosts, PRODUCER_BOOSTS: counts.producer_boosts}
        tables += [(run, name, sizes[name]) for name in run.table_names if name in sizes]
    no_columns = "unused int"
    with suppress(AnalysisException):  # a table is missing, which is explained below
        everything = spark.read.schema(no_columns).parquet(*(run.pattern(name) for run, name, _ in tables))
        if everything.count() == sum(size for _, _, size in tables):
            return
    for run, name, size in tables:
        require_all_read(f"{run.path}/{name}", run.table(spark, name, no_columns).count(), size)


def open_run(store: Store, path: str) -> Run | None:
    """None if the folder has no manifest, since such a run does not exist."""
    location = f"{path}/{MANIFEST}"
    if not (found := store.entry(location)):
        return None
    data = store.read(location)
    try:
        document = json.loads(data)
        version = int(document["format_version"])
        if version <= FORMAT_VERSION:
            return Run(path, Manifest.model_validate(document), found.modified)
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{location}: is damaged ({_damage(error)}). Restore it, or remove the run's folder."
        ) from None
    raise InputError(
        f"{location}: has format_version {version}, and this release reads up to {FORMAT_VERSION}. Upgrade oasis-spark."
    )


def _damage(error: Exception) -> str:
    if not isinstance(error, ValidationError):
        return repr(error)
    first = error.errors()[0]
    return f"{'.'.join(map(str, first['loc']))}: {first['msg']}"


def dated_folders(store: Store, folder: str) -> list[str]:
    return [entry.name for entry in store.children_if_any(folder) if RUN_NAME.fullmatch(entry.name)]


def list_runs(store: Store, folder: str) -> list[Run]:
    """The experiment's published runs, oldest first."""
    return [run for name in dated_folders(store, folder) if (run := open_run(store, f"{folder}/{name}"))]


def replaced_runs(store: Store, folder: str) -> list[Run]:
    """Return the runs that --overwrite took down, which a ranker may have served until then."""
    found = [open_run(store, entry.path) for entry in store.children_if_any(f"{folder}/{REPLACED}")]
    return [replace(run, is_replaced=True) for run in found if run]


def pending_swaps(store: Store, folder: str) -> list[str]:
    """The dates whose replacement is under way, or was cut short."""
    return [entry.name for entry in store.children_if_any(f"{folder}/{SWAPS}") if store.exists(f"{entry.path}/new")]


def open_runs(store: Store, path: str) -> tuple[list[Run], str]:
    """Return all the runs that an experiment's folder has had, or the one in a run's folder, and the former's path."""
    path = store.for_spark(path.rstrip("/") or path)
    if not path or not store.exists(path):
        raise InputError(f"{path}: no such folder. --design is the --out of oasis design.")
    if run := open_run(store, path):
        return [run], path.rpartition("/")[0] or "."
    if swaps := pending_swaps(store, path):
        raise InputError(
            f"{path}: the run of {swaps[0]} is being replaced. Wait for that job, or if it died run it again."
        )
    if not (runs := list_runs(store, path)):
        raise InputError(f"{path}: holds no run with a manifest.json. Run oasis design first.")
    return [*replaced_runs(store, path), *runs], path


def current_run(runs: list[Run], today: dt.date) -> Run | None:
    return next((run for run in reversed(runs) if run.as_of <= today), None)
