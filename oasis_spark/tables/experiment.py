"""The experiment's folder: its runs, their manifests and their tables."""

import datetime as dt
import itertools
import json
import re
import statistics
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from oasis_spark.config import Config
from oasis_spark.errors import InputError
from oasis_spark.tables.settings import build_config
from oasis_spark.tables.store import Store, literal

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
TABLES = ("members", "edges", "boosts", "producers")
SWAPS = "_swaps"


def to_json(value: Any) -> bytes:
    """Strict JSON, in which a number that does not exist is null."""
    finite = json.loads(json.dumps(value), parse_constant=lambda _: None)
    return (json.dumps(finite, indent=2, ensure_ascii=False) + "\n").encode()


@dataclass(frozen=True)
class Run:
    path: str
    manifest: dict[str, Any]

    @property
    def as_of(self) -> dt.date:
        return dt.date.fromisoformat(self.manifest["as_of"])

    @cached_property
    def config(self) -> Config:
        return build_config(self.manifest["settings"], (), f"{self.path}/{MANIFEST}")

    def pattern(self, name: str) -> str:
        return literal(f"{self.path}/{name}")

    def table(self, spark: SparkSession, name: str) -> DataFrame:
        return spark.read.parquet(self.pattern(name))


def open_run(store: Store, path: str) -> Run | None:
    """None if the folder has no manifest, since such a run does not exist."""
    location = f"{path}/{MANIFEST}"
    if not store.exists(location):
        return None
    try:
        manifest = json.loads(store.read(location))
        version = int(manifest["format_version"])
        if version <= FORMAT_VERSION:
            dt.date.fromisoformat(manifest["as_of"])
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{location}: is damaged ({error!r}). Restore it, or remove the run's folder.") from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{location}: has format_version {version}, and this release reads up to {FORMAT_VERSION}. Upgrade"
            " oasis-spark."
        )
    return Run(path, manifest)


def dated_folders(store: Store, folder: str) -> list[str]:
    return [
        entry.name for entry in store.children(folder) if entry.folder and re.fullmatch(r"\d{4}-\d\d-\d\d", entry.name)
    ]


def list_runs(store: Store, folder: str) -> list[Run]:
    """The experiment's published runs, oldest first."""
    return [run for name in dated_folders(store, folder) if (run := open_run(store, f"{folder}/{name}"))]


def pending_swaps(store: Store, folder: str) -> list[str]:
    """The dates whose replacement is under way, or was cut short."""
    return [entry.name for entry in store.children(f"{folder}/{SWAPS}") if store.exists(f"{entry.path}/new")]


def current_run(runs: list[Run], today: dt.date) -> Run | None:
    return next((run for run in reversed(runs) if run.as_of <= today), None)


def days_in_force(dates: list[dt.date], last_day: dt.date | None) -> list[float]:
    """A run lasts until the next. The last one lasts through `last_day`, or else for the median gap."""
    if last_day is not None:
        if last_day < dates[0]:
            raise InputError(f"estimate.last_day is {last_day}, before the first run ({dates[0]}). Give a later day.")
        end = last_day + dt.timedelta(days=1)
        return [
            float((min(until, end) - min(start, end)).days)
            for start, until in zip(dates, [*dates[1:], end], strict=True)
        ]
    gaps = [float((until - start).days) for start, until in itertools.pairwise(dates)]
    return [*gaps, statistics.median(gaps or [1.0])]
