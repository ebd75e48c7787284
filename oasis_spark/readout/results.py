"""What a readout gives: its effects, and `diagnostics.json`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from pydantic import field_serializer

from oasis_spark.common.records import Record
from oasis_spark.config import EstimateSettings
from oasis_spark.experiment.manifest import ArmSizes
from oasis_spark.kinds import Kind
from oasis_spark.notices import Notice
from oasis_spark.stats.checks import Balance, SampleRatio
from oasis_spark.stats.effects import Effect, Row, direction
from oasis_spark.stats.segments import Difference, SegmentEffect, SegmentSummary
from oasis_spark.stats.specification import Way
from oasis_spark.stats.verdict import Decision

# ----------------------------------------------------------------------------------------------------------------------
# `diagnostics.json`: what a readout was made from, and every reason to doubt it. These models are its format.


class RunInForce(Record):
    as_of: str
    run_id: str | None  # None for a design that was never published
    first_day: str  # later than `as_of` if it was published late
    days: float


class InputCounts(Record):
    """Counts of the responses. A kind of design adds keys for its own table, which start with that table's name."""

    rows_read: int
    lines_skipped: int
    rows_outside_arms: int
    rows_merged: int
    members_without_row: int
    rows_outside_period: int = 0  # absent unless the responses have a time


class Columns(Record):
    """The roles of the columns that are not metrics."""

    covariates: list[str]  # those that were used
    aggregates: dict[str, str]  # where the settings chose one
    left_out: dict[str, str]  # with the reason


class Dates(Record):
    first_day: str
    last_day: str | None  # None unless the settings or the responses' time give it


class StepOfTraffic(Record):
    first_day: str
    last_day: str
    traffic: float
    days: int  # that were served
    weight: float  # in a metric for which every step that was read out counts
    is_main: bool  # the groups, the counts and the checks' records are this step's


class CappedInArm(Record):
    members: int  # who have a value
    raised: int  # members
    lowered: int
    added: float  # to the values of those who were raised
    removed: float


class Cap(Record):
    """What `estimate.winsorize` did to one column."""

    column: str
    low: float
    high: float
    arms: dict[str, CappedInArm]


class RowsByDay(Record):
    """One table's rows on each day. The feedback's rows are counted by their producer."""

    days: list[str]
    arms: dict[str, dict[str, list[int]]]  # by arm and then by group, with an entry for each day


class Rows(Record):
    """The rows that were used and those that were left out add up to those that were read."""

    read: int
    used: int
    left_out: dict[str, int]  # by reason


class TableRows(Rows):
    """One table's ledger. The feedback's rows are counted by their producer."""

    source: str
    time: str | None  # the column that dates its rows
    groups: dict[str, Rows]
    days: dict[str, dict[str, Rows]]  # for each day of the period, by group
    unknown_ids: list[str]  # examples, where there are many


class Diagnostics(Record):
    """A kind of design adds the records of its own checks in a subclass."""

    version: str
    name: str
    headline: str  # the estimator whose numbers the headline holds
    warnings: list[Notice]
    withheld: dict[str, list[str]]  # for each metric that has no total effect, the codes of the findings that say why
    untrusted: list[str]  # what those findings mean, if no metric has one
    settings: EstimateSettings
    runs: list[RunInForce]
    groups: dict[str, ArmSizes]
    counts: InputCounts
    rows: dict[str, TableRows]
    ignored_columns: list[str]
    columns: Columns
    period: Dates
    sample_ratio: SampleRatio
    balance: list[Balance]
    newcomers: int | None = None  # how many were counted
    supply: dict[str, Way] = {}  # by arm, if a launch would change it  # noqa: RUF012
    segments: list[SegmentSummary] = []  # noqa: RUF012
    steps: list[StepOfTraffic] = []  # if there are several  # noqa: RUF012
    days_left_out: list[str] = []  # as not served  # noqa: RUF012
    weeks: list[Difference] = []  # noqa: RUF012
    caps: list[Cap] = []  # noqa: RUF012
    rows_by_day: dict[str, RowsByDay] = {}  # for each table that has a time  # noqa: RUF012

    @field_serializer("settings")
    def _with_defaults(self, settings: EstimateSettings) -> dict[str, Any]:
        return settings.model_dump(mode="json", exclude_none=True)


# ----------------------------------------------------------------------------------------------------------------------
# All that a readout found, as the files and the reports take it.


@dataclass(frozen=True, kw_only=True)
class TimelineEffect(Effect):
    """A row of `timeline.csv`."""

    through: str


@dataclass(frozen=True)
class Findings:
    """The segments, the timeline and the decision are None unless the settings ask for them.

    A row is `headline` only if it is a total effect that can be trusted.
    """

    effects: list[Effect]
    diagnostics: Diagnostics
    kind: Kind
    segments: list[SegmentEffect] | None = None
    timeline: list[TimelineEffect] | None = None
    decision: Decision | None = None
    goals: Sequence[str] = ()
    periods: list[Effect] | None = None  # each week by itself
    costs: list[Effect] | None = None  # None if there is no pool, and empty if the responses do not cover it

    @property
    def has_totals(self) -> bool:
        return any(row.headline for row in self.effects)

    @property
    def segment_totals(self) -> list[SegmentEffect]:
        return [row for row in self.segments or [] if row.headline and row.effect is not None]

    @property
    def changing(self) -> list[Difference]:
        """Return the effects that clearly differ from week to week."""
        return [each for each in self.diagnostics.weeks if each.is_clear(self.diagnostics.settings.confidence)]

    def is_lower_better(self, metric: str) -> bool:
        return self.decision is not None and metric in self.decision.lower_is_better

    def outcome(self, row: Effect) -> str:
        """Return "gains" or "loses" for a clear effect, and otherwise an empty string."""
        way = direction(row, self.diagnostics.settings.confidence)
        if way == "unclear":
            return ""
        return "gains" if (way == "down") == self.is_lower_better(row.metric) else "loses"


def without_withheld(rows: list[Row], diagnostics: Diagnostics) -> list[Row]:
    """Return the rows, with none marked `headline` for a metric whose total effect is withheld."""
    return [replace(row, headline=False) if row.metric in diagnostics.withheld else row for row in rows]
