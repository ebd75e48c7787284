"""An experiment's runs: finding them, reading their tables, and the days on which each was in force."""

import datetime as dt
import itertools
import json
import statistics
from contextlib import suppress
from dataclasses import dataclass, replace

from pydantic import ValidationError
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from oasis_spark.common.folders import FORMAT_VERSION, MANIFEST, REPLACED, SWAPS
from oasis_spark.errors import InputError
from oasis_spark.experiment.manifest import Manifest, parse_manifest
from oasis_spark.experiment.stop import dated_folders
from oasis_spark.runtime.failures import explained, require_all_read
from oasis_spark.runtime.files import Store, literal

# ----------------------------------------------------------------------------------------------------------------------
# Finding an experiment's runs, and reading their tables.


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
        return self.manifest.table_names

    def pattern(self, name: str) -> str:
        return literal(f"{self.path}/{name}")

    def table(self, spark: SparkSession, name: str, schema: StructType | str | None = None) -> DataFrame:
        with explained(f"{self.path}/{name}", "a run's table", cure="Restore the run's folder."):
            return (spark.read.schema(schema) if schema else spark.read).parquet(self.pattern(name))


def require_whole(spark: SparkSession, runs: list[Run]) -> None:
    """Hold each table's rows against its manifest, so that a file that was lost or doubled is noticed.

    This takes one job, which reads only the files' footers.
    """
    if not runs:
        return
    tables = [(run, name, size) for run in runs for name, size in run.manifest.table_sizes.items()]
    no_columns = "unused int"
    with suppress(AnalysisException):  # a table is missing, which is explained below
        everything = spark.read.schema(no_columns).parquet(*(run.pattern(name) for run, name, _ in tables))
        if everything.count() == sum(size for _, _, size in tables):
            return
    for run, name, size in tables:
        require_all_read(f"{run.path}/{name}", run.table(spark, name, no_columns).count(), size)


def open_run(store: Store, path: str) -> Run | None:
    """Open the run in this folder. Return None if the folder has no manifest, since such a run does not exist."""
    location = f"{path}/{MANIFEST}"
    if not (found := store.entry(location)):
        return None
    data = store.read(location)
    try:
        document = json.loads(data)
        if "stopped" in document:  # it is a cover, as `stop` describes
            if "covers" not in document or not store.exists(f"{path}/{document['covers']}"):
                return None
            document = json.loads(store.read(f"{path}/{document['covers']}"))
        version = int(document["format_version"])
        if version <= FORMAT_VERSION:
            return Run(path, parse_manifest(document), found.modified)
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


def list_runs(store: Store, folder: str) -> list[Run]:
    """Return the experiment's published runs, oldest first."""
    return [run for name in dated_folders(store, folder) if (run := open_run(store, f"{folder}/{name}"))]


def replaced_runs(store: Store, folder: str) -> list[Run]:
    """Return the runs that --overwrite took down, which a ranker may have served until then."""
    found = [open_run(store, entry.path) for entry in store.children_if_any(f"{folder}/{REPLACED}")]
    return [replace(run, is_replaced=True) for run in found if run]


def pending_swaps(store: Store, folder: str) -> list[str]:
    """Return the dates whose replacement is under way, or was cut short."""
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


# ----------------------------------------------------------------------------------------------------------------------
# Which run was in force on which day.
#
# A ranker serves the run with the latest date that has come, among those that have been published. So a run that was
# published after its date counts only from then, and one that a later run had already overtaken never counts:
#
#     date    published    in force
#     5th     5th          5th to 7th
#     8th     8th          8th and 9th, until --overwrite replaced it with the next
#     8th     10th         from the 10th
#     6th     12th         never
#
# A replay is an experiment whose runs were all built after its data end. It is taken as if each had been on time.

Schedule = list[tuple[dt.date, Run]]  # each run that was in force, with its first day, in order


def _utc_day(time: dt.datetime) -> dt.date:
    return time.astimezone(dt.UTC).date()


def by_date(runs: list[Run]) -> Schedule:
    """Return the schedule of a replay."""
    return [(run.as_of, run) for run in runs if not run.is_replaced]


def schedule_of(runs: list[Run], data_end: dt.date | None) -> Schedule:
    """Return the schedule for data that end on that day. If it is unknown, the last run's date stands for it.

    A manifest that does not say when it was published is taken to have been on time. Its file's own time can still
    show that it belongs to a replay.
    """
    end = data_end or max(run.as_of for run in runs)
    built = [run.manifest.published_at or run.modified for run in runs]
    if all(time is None or _utc_day(time) > end for time in built):
        return by_date(runs)

    def published(run: Run) -> dt.datetime:
        return run.manifest.published_at or dt.datetime.combine(run.as_of, dt.time(), dt.UTC)

    schedule: Schedule = []
    for run in sorted(runs, key=lambda run: (run.as_of, not run.is_replaced, published(run))):
        start = max(run.as_of, _utc_day(published(run)))
        schedule = [*(each for each in schedule if each[0] < start), (start, run)]
    return schedule


def days_in_force(dates: list[dt.date], last_day: dt.date | None) -> list[float]:
    """Return how many days each run was in force.

    A run lasts until the next. The last one lasts through `last_day`, or else for the median of the others.
    """
    if last_day is not None:
        if last_day < dates[0]:
            raise InputError(f"estimate.last_day is {last_day}, before the first run ({dates[0]}). Give a later day.")
        end = last_day + dt.timedelta(days=1)
        return [
            float((min(until, end) - min(start, end)).days)
            for start, until in zip(dates, [*dates[1:], end], strict=True)
        ]
    lengths = [float((until - start).days) for start, until in itertools.pairwise(dates)]
    return [*lengths, statistics.median(lengths or [1.0])]
