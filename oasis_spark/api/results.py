"""What the API returns. Each shows as a table in a notebook."""

import datetime as dt
from dataclasses import dataclass, field
from typing import Any

from pyspark.sql import DataFrame

from oasis_spark.checking.findings import Findings
from oasis_spark.config import Config
from oasis_spark.experiment.manifest import Manifest
from oasis_spark.report.check import check_summary
from oasis_spark.report.design import design_summary
from oasis_spark.report.html import notebook
from oasis_spark.report.profile import profile_summary
from oasis_spark.report.text import Summary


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

    def _repr_html_(self) -> str:
        return notebook(check_summary(Findings.model_validate(self.findings)))


@dataclass(frozen=True)
class Design:
    members: DataFrame
    edges: DataFrame
    boosts: DataFrame
    producers: DataFrame
    manifest: dict[str, Any] = field(repr=False)
    path: str | None = None  # the run's folder, if it was published
    producer_boosts: DataFrame | None = None  # with `compensation.new_edges`

    def _repr_html_(self) -> str:
        return notebook(design_summary(Manifest.model_validate(self.manifest)))


@dataclass(frozen=True)
class Estimate:
    effects: DataFrame
    diagnostics: dict[str, Any] = field(repr=False)
    _summary: Summary = field(repr=False)
    segments: DataFrame | None = None  # with `estimate.segments`
    timeline: DataFrame | None = None  # if the responses have a time
    decision: dict[str, Any] | None = None  # with `[decision]`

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
