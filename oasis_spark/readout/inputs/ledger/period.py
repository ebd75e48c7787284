"""Which rows of the responses and the feedback are the experiment's: those from its first run through its last day."""

import datetime as dt
from dataclasses import dataclass, field, replace

from pyspark.sql import Column

from oasis_spark.config import Dated
from oasis_spark.errors import some
from oasis_spark.notices import Action, Notice, warn
from oasis_spark.readout.inputs.experiment import Experiment
from oasis_spark.stats.checks.rows.counts import DayCounts
from oasis_spark.stats.checks.rows.ledger import Ledger
from oasis_spark.tables.table import Check, InputTable
from oasis_spark.tables.times import day_number
from oasis_spark.tables.window import Window


@dataclass(frozen=True)
class InPeriod:
    table: InputTable  # without its copies, and the rows that its time puts outside
    checks: list[Check] = field(default_factory=list)
    ledger: Ledger | None = None  # once its rows are counted
    time: str | None = None  # the column that was taken for it
    latest: dt.date | None = None  # of the rows that are kept
    warnings: list[Notice] = field(default_factory=list)
    day: Column | None = None  # of each row, if the rows have a time
    by_day: list[DayCounts] = field(default_factory=list)  # for each side, if the rows have a time
    whole_through: dt.date | None = None  # if later days of the period have not arrived
    was_cut: bool = False  # its last days were left out, as incomplete
    has_producers: bool = True  # in a bipartite graph, a table may have only consumers

    @property
    def is_dated(self) -> bool:
        return self.day is not None


def together(periods: list[InPeriod]) -> InPeriod:
    """Of several tables as one. Its table has all their labels and warnings, and only the first one's rows."""
    tables = [period.table for period in periods]
    label, warnings = some([table.label for table in tables]), [each for table in tables for each in table.warnings]
    longest = max(periods, key=lambda period: period.latest or dt.date.min)
    return replace(
        longest,
        table=replace(tables[0], label=label, warnings=tuple(warnings)),
        warnings=[warning for period in periods for warning in period.warnings],
        by_day=[side for period in periods for side in period.by_day],
        whole_through=min((period.whole_through for period in periods if period.whole_through), default=None),
    )


def ends_of(experiment: Experiment) -> tuple[int, int]:
    return day_number(experiment.first_day), day_number(experiment.config.estimate.last_day or dt.date.max)


def window_of(experiment: Experiment, settings: Dated) -> Window | None:
    return Window(*ends_of(experiment), settings.time, settings.date_order) if settings.time else None


def check_runs(experiment: Experiment, responses: InPeriod) -> tuple[Experiment, list[Notice]]:
    """A run that began after the responses end was not in force for them. The clock can warn, but changes no number."""
    if experiment.config.estimate.last_day:
        return experiment, []
    today, latest = dt.datetime.now(dt.UTC).date(), responses.latest
    ended = latest if latest and responses.is_dated else None
    limit = ended or min(latest or today, today)
    late = [run.manifest.as_of for run in experiment.runs[1:] if run.start > limit]
    experiment = experiment.through(ended) if ended else experiment
    if not late:
        return experiment, []
    when = "today" if limit == today and not ended else f"the responses' last date, {limit}"
    outcome = "left out" if ended else "averaged into this readout as if it had been served"
    message = f"What was designed for {', '.join(late)} comes after {when}, and was {outcome}."
    return experiment, [warn("run_after_responses", message, action=Action.CORRECT if ended else None)]


def last_day_of(experiment: Experiment, responses: InPeriod) -> dt.date | None:
    """None unless the settings or the responses' `time` give it."""
    return experiment.config.estimate.last_day or (responses.latest if responses.is_dated else None)


def timeline_days(experiment: Experiment, responses: InPeriod) -> list[dt.date]:
    """The last day of each run. There are none unless the responses have a time, and a timeline is wanted."""
    last_day = last_day_of(experiment, responses)
    if not (responses.is_dated and last_day) or experiment.config.estimate.timeline is False:
        return []
    return [*(run.start - dt.timedelta(days=1) for run in experiment.runs[1:]), last_day]
