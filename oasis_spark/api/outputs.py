"""Results as files in `out`, and as DataFrames."""

import csv
import io
import os
import typing
from collections.abc import Collection, Sequence
from dataclasses import astuple, fields
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from oasis_spark.api.arguments import Path
from oasis_spark.experiment.results import ResultFiles, ResultsFolder
from oasis_spark.runtime.store import store_for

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
    """Dataclasses of this kind, with floats in full precision and None as an empty cell."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(field.name for field in fields(kind))
    writer.writerows(map(_cell, astuple(row)) for row in rows)
    return text.getvalue().encode()


def to_frame(spark: SparkSession, rows: Sequence[Any], kind: type) -> DataFrame:
    """Dataclasses of this kind. Each value is cast to its field's type, since Spark refuses NumPy's numbers."""
    names: dict[Any, str] = {str: "string", bool: "boolean", int: "long", float: "double"}
    types: dict[str, Any] = {field.name: (*typing.get_args(field.type), field.type)[0] for field in fields(kind)}
    plain = [
        tuple(None if value is None else cast(value) for cast, value in zip(types.values(), astuple(row), strict=True))
        for row in rows
    ]
    return spark.createDataFrame(plain, ", ".join(f"{name} {names[cast]}" for name, cast in types.items()))
