"""Which rows of the responses and the feedback are the experiment's: those from its first run through its last day."""

import datetime as dt
from dataclasses import dataclass, replace

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from oasis_spark.config import Dated
from oasis_spark.errors import InputError, Notice, counted
from oasis_spark.estimation.experiment import Experiment
from oasis_spark.tables.table import Check, InputTable
from oasis_spark.tables.times import EPOCH, day_number, utc_day
from oasis_spark.tables.window import Window


@dataclass(frozen=True)
class InPeriod:
    table: InputTable  # without the rows that its `time` puts outside
    checks: list[Check]
    rows_outside: int | None  # None if `time` is unset
    latest: dt.date | None  # by `time`, or else by any column of dates
    warnings: list[Notice]
    day: Column | None = None  # of each row, if `time` is set

    @property
    def is_dated(self) -> bool:
        return self.day is not None


def _ends(experiment: Experiment) -> tuple[int, int]:
    return day_number(experiment.first.date), day_number(experiment.config.estimate.last_day or dt.date.max)


def window_of(experiment: Experiment, settings: Dated) -> Window | None:
    return Window(*_ends(experiment), settings.time, settings.date_order) if settings.time else None


def _described(experiment: Experiment) -> str:
    last = experiment.config.estimate.last_day
    return f"from {experiment.first.as_of}" + (f" through {last}" if last else " on")


def _as_date(day: int | None) -> dt.date | None:
    return None if day is None else EPOCH + dt.timedelta(days=min(day, day_number(dt.date.max)))


def keep_period(table: InputTable, dates: list[str], settings: Dated, experiment: Experiment) -> InPeriod:
    """`dates` are the table's columns of dates. This takes a pass over those, or over its `time`."""
    window = window_of(experiment, settings)
    if window is None:
        return _watch(table, dates, settings, experiment)
    table.require({window.time: f"Set {table.section}.time to the right column."})
    frame, inside, day = window.apply(table)
    within, outside, undated, latest = (
        frame.where(table.is_row)
        .agg(F.count_if(inside), F.count_if(~inside), F.count_if(inside.isNull()), F.max(F.when(inside, day.column)))
        .collect()[0]
    )
    if not within and not undated:
        raise InputError(
            f'{table.label}: has no row whose "{window.time}" is in the experiment, {_described(experiment)}. Check'
            f" {table.section}.time and estimate.last_day."
        )
    # A row with no time stays, for its check to report.
    kept = replace(table, frame=frame.where(F.coalesce(inside, F.lit(True))))
    return InPeriod(kept, day.checks, outside, _as_date(latest), [], day.column)


def _watch(table: InputTable, dates: list[str], settings: Dated, experiment: Experiment) -> InPeriod:
    if not dates:
        return InPeriod(table, [], None, None, [])
    (first, last), figures = _ends(experiment), []
    for name in dates:
        # With no order given, 03/04/2026 is outside only if it is so either way.
        doubtful = isinstance(table.typed(name)[1], T.StringType) and not settings.date_order
        days = [
            utc_day(table, name, order).column for order in (("dmy", "mdy") if doubtful else (settings.date_order,))
        ]
        figures += [
            F.count_if(~_either([day.between(first, last) for day in days])),
            F.max(F.greatest(days[0], days[-1])),
        ]
    found = (
        table.frame.where(table.is_row).agg(*(figure.alias(f"c{k}") for k, figure in enumerate(figures))).collect()[0]
    )
    warnings = []
    if outside := [
        f'{counted(count, "row")} by "{name}"' for name, count in zip(dates, found[::2], strict=True) if count
    ]:
        message = (
            f"{table.label}: the experiment runs {_described(experiment)}, and rows outside it were counted: "
            f"{', '.join(outside)}. If that is when they happened, set {table.section}.time to the column."
        )
        warnings.append(Notice("rows_outside_period", message))
    latest = max((day for day in found[1::2] if day is not None and day >= first), default=None)
    return InPeriod(table, [], None, _as_date(latest), warnings)


def _either(conditions: list[Column]) -> Column:
    """Null only if both are."""
    return F.greatest(conditions[0], conditions[-1])


def check_runs(experiment: Experiment, responses: InPeriod) -> tuple[Experiment, list[Notice]]:
    """A run that began after the responses end was not in force for them. The clock can warn, but changes no number."""
    if experiment.config.estimate.last_day:
        return experiment, []
    today, latest = dt.datetime.now(dt.UTC).date(), responses.latest
    ended = latest if latest and responses.is_dated else None
    limit = ended or min(latest or today, today)
    late = [period.manifest.as_of for period in experiment.periods[1:] if period.manifest.date > limit]
    if not late:
        return experiment, []
    when = "today" if limit == today and not ended else f"the responses' last date, {limit}"
    outcome = "left out" if ended else "averaged into this readout as if it had been served"
    message = (
        f"What was designed for {', '.join(late)} comes after {when}, and was {outcome}. Set estimate.last_day to the"
        " last day of the responses."
    )
    return (experiment.through(ended) if ended else experiment), [Notice("run_after_responses", message)]


def last_day_of(experiment: Experiment, responses: InPeriod) -> dt.date | None:
    """None unless the settings or the responses' `time` give it."""
    return experiment.config.estimate.last_day or (responses.latest if responses.is_dated else None)


def timeline_days(experiment: Experiment, responses: InPeriod) -> list[dt.date]:
    """The last day of each run. There are none unless the responses have a time, and a timeline is wanted."""
    last_day = last_day_of(experiment, responses)
    if not (responses.is_dated and last_day) or experiment.config.estimate.timeline is False:
        return []
    return [*(period.manifest.date - dt.timedelta(days=1) for period in experiment.periods[1:]), last_day]
