"""`diagnostics.json`: what a readout was made from, and every reason to doubt it. These models are its format."""

from typing import Any

from pydantic import field_serializer

from oasis_spark.common.records import Record
from oasis_spark.config import EstimateSettings
from oasis_spark.experiment.manifest import ArmSizes
from oasis_spark.notices import Notice
from oasis_spark.stats.checks.boosts import Serving
from oasis_spark.stats.checks.curve_sample import FeedbackCurve
from oasis_spark.stats.checks.instruments import Instruments
from oasis_spark.stats.checks.new_edges import NewFeedback
from oasis_spark.stats.checks.new_producers import NewProducers
from oasis_spark.stats.checks.randomisation import Balance, SampleRatio
from oasis_spark.stats.checks.response_model import ResponseModel
from oasis_spark.stats.checks.supply import Way
from oasis_spark.stats.checks.weights import Weights
from oasis_spark.stats.segments.levels import SegmentSummary


class RunInForce(Record):
    as_of: str
    run_id: str | None  # None for a design that was never published
    first_day: str  # later than `as_of` if it was published late
    days: float


class InputCounts(Record):
    rows_read: int
    lines_skipped: int
    rows_outside_arms: int
    rows_merged: int
    members_without_row: int
    # Absent without a table of feedback:
    feedback_rows_read: int = 0
    feedback_lines_skipped: int = 0
    feedback_self_loops: int = 0
    feedback_empty_cells: int = 0
    # Absent unless the table has a time:
    rows_outside_period: int = 0
    feedback_rows_outside_period: int = 0


class Columns(Record):
    """The roles of the columns that are not metrics."""

    covariates: list[str]  # those that were used
    aggregates: dict[str, str]  # where the settings chose one
    left_out: dict[str, str]  # with the reason


class Dates(Record):
    first_day: str
    last_day: str | None  # None unless the settings or the responses' time give it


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
    """Of one table. The feedback's rows are counted by their producer."""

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
    instruments: dict[str, Instruments]  # by arm
    feedback_curve: FeedbackCurve
    weights: dict[str, Weights]  # by arm
    # None without a table of feedback:
    new_edges: NewFeedback | None = None
    serving: Serving | None = None
    new_producers: NewProducers | None = None  # None too where they are counted, or got no feedback
    response: ResponseModel | None = None  # None where `dose` fitted none
    newcomers: int | None = None  # how many were counted
    supply: dict[str, Way] = {}  # by arm, if a launch would change it  # noqa: RUF012
    segments: list[SegmentSummary] = []  # noqa: RUF012
    caps: list[Cap] = []  # noqa: RUF012
    rows_by_day: dict[str, RowsByDay] = {}  # for the responses and the feedback, if they have a time  # noqa: RUF012

    @field_serializer("settings")
    def _with_defaults(self, settings: EstimateSettings) -> dict[str, Any]:
        return settings.model_dump(mode="json", exclude_none=True)
