"""What the API returns, and the files that it writes. Each result shows as a table in a notebook."""

import csv
import datetime as dt
import io
import os
import typing
from collections.abc import Collection, Sequence
from dataclasses import astuple, dataclass, field, fields
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from oasis_spark.api.arguments import Path
from oasis_spark.common.folders import PRODUCER_BOOSTS
from oasis_spark.config import Config
from oasis_spark.experiment.manifest import parse_manifest
from oasis_spark.experiment.results import ResultFiles, ResultsFolder
from oasis_spark.report.profile import profile_summary
from oasis_spark.report.reporter import reporter_of
from oasis_spark.report.text import Summary, notebook
from oasis_spark.runtime.store import store_for

# ----------------------------------------------------------------------------------------------------------------------
# What the API returns. Each shows as a table in a notebook.


@dataclass(frozen=True)
class Draft:
    config: Config
    text: str = field(repr=False)  # the same settings, as commented TOML
    as_of: dt.date | None  # for which the window holds the log's last days, if it has a time
    questions: list[str]  # what the table could not tell
    members: DataFrame | None  # the groups, after a pilot that was not assigned by the hash
    _summary: Summary = field(repr=False)

    def _repr_html_(self) -> str:
        return notebook(self._summary)


@dataclass(frozen=True)
class Check:
    agrees: bool
    mistakes: DataFrame
    findings: dict[str, Any] = field(repr=False)
    _summary: Summary = field(repr=False)
    _problems: list[str] = field(repr=False)  # each mistake in words

    def _repr_html_(self) -> str:
        return notebook(self._summary)


@dataclass(frozen=True)
class Design:
    tables: dict[str, DataFrame]  # all that the run has, by name
    manifest: dict[str, Any] = field(repr=False)
    path: str | None = None  # the run's folder, if it was published

    @property
    def members(self) -> DataFrame:
        return self.tables["members"]

    @property
    def edges(self) -> DataFrame:
        return self.tables["edges"]

    @property
    def boosts(self) -> DataFrame:
        return self.tables["boosts"]

    @property
    def producers(self) -> DataFrame:
        return self.tables["producers"]

    @property
    def producer_boosts(self) -> DataFrame | None:
        """Return the factors for new pairs, which a run has only with `compensation.new_edges`."""
        return self.tables.get(PRODUCER_BOOSTS)

    def _repr_html_(self) -> str:
        manifest = parse_manifest(self.manifest)
        return notebook(reporter_of(manifest.config.kind).design_summary(manifest))


@dataclass(frozen=True)
class Estimate:
    effects: DataFrame
    diagnostics: dict[str, Any] = field(repr=False)
    _summary: Summary = field(repr=False)
    segments: DataFrame | None = None  # with `estimate.segments`
    timeline: DataFrame | None = None  # if the responses have a time
    decision: dict[str, Any] | None = None  # with `[decision]`
    periods: DataFrame | None = None  # if the responses have a time
    costs: DataFrame | None = None  # if they cover the pool

    def _repr_html_(self) -> str:
        return notebook(self._summary)


@dataclass(frozen=True)
class Simulation:
    summary: DataFrame
    warnings: list[dict[str, str]]
    _summary: Summary = field(repr=False)
    planning: DataFrame | None = None  # with `responses`
    launch_chances: DataFrame | None = None  # with `responses` and `[decision]`

    def _repr_html_(self) -> str:
        return notebook(self._summary)


@dataclass(frozen=True)
class Profile:
    clusters: DataFrame
    summary: dict[str, Any] = field(repr=False)

    def _repr_html_(self) -> str:
        return notebook(profile_summary(self.summary))


# ----------------------------------------------------------------------------------------------------------------------
# Results as files in `out`, and as DataFrames.

_EFFECTS = rb"metric,arm,estimator,[\w,]*"


def _report(title: bytes) -> bytes:
    return rb"\s*<!doctype html>.{0,400}Content-Security-Policy.{0,100}<title>" + title


ESTIMATE = ResultFiles(
    "estimate",
    always={
        "report.html": _report(b"Readout of "),
        "diagnostics.json": rb'\{\n  "version": ',
        "effects.csv": _EFFECTS + rb"\n",
    },
    sometimes={
        "decision.json": rb'\{\n  "arms": \[',
        "segments.csv": _EFFECTS + rb",segment,level\n",
        "timeline.csv": _EFFECTS + rb",through\n",
        "periods.csv": _EFFECTS + rb",experiment,first_day,last_day\n",
        "costs.csv": _EFFECTS + rb",experiment,first_day,last_day\n",
    },
)
SIMULATE = ResultFiles(
    "simulate",
    always={"report.html": _report(b"Simulated experiments"), "summary.csv": rb"setting,estimator,true_control_mean,"},
    sometimes={"planning.csv": rb"metric,arm,estimator,", "launch_chances.csv": rb"metric,arm,estimator,"},
)
PROFILE = ResultFiles(
    "profile", {"report.html": _report(b"Graph of "), "profile.json": rb'\{\n  "name": .*"cut_share"'}, {}
)
CHECK = ResultFiles("check", {"check.json": rb'\{\n  "name": .*"rows_checked"'}, {})


def open_results(
    spark: SparkSession, out: Path | None, files: ResultFiles, expected: Collection[str] = ()
) -> ResultsFolder | None:
    """Do `ResultsFolder.open`, if the caller gave an `out`."""
    return None if out is None else ResultsFolder.open(store_for(spark), os.fspath(out), files, expected)


def _cell(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    # A spreadsheet would run this as a formula. The apostrophe is its own mark for text.
    if isinstance(value, str) and value.lstrip(" ")[:1] in ("=", "+", "-", "@", "\t", "\r", "\n"):
        return f"'{value}"
    return value


def to_csv(rows: Sequence[Any], kind: type) -> bytes:
    """Write dataclasses of this kind as CSV, with floats in full precision and None as an empty cell."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(field.name for field in fields(kind))
    writer.writerows(map(_cell, astuple(row)) for row in rows)
    return text.getvalue().encode()


def to_frame(spark: SparkSession, rows: Sequence[Any], kind: type) -> DataFrame:
    """Turn dataclasses of this kind into a DataFrame.

    Each value is cast to its field's type, since Spark refuses NumPy's numbers.
    """
    names: dict[Any, str] = {str: "string", bool: "boolean", int: "long", float: "double"}
    types: dict[str, Any] = {field.name: (*typing.get_args(field.type), field.type)[0] for field in fields(kind)}
    plain = [
        tuple(None if value is None else cast(value) for cast, value in zip(types.values(), astuple(row), strict=True))
        for row in rows
    ]
    return spark.createDataFrame(plain, ", ".join(f"{name} {names[cast]}" for name, cast in types.items()))
