"""Finds the rows of a table that are the experiment's, and checks them by day, in one pass."""

import datetime as dt
import re
from dataclasses import dataclass, replace

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from oasis_spark.common import limits
from oasis_spark.common.names import fold
from oasis_spark.config import Dated
from oasis_spark.errors import InputError, counted
from oasis_spark.notices import warn
from oasis_spark.readout.inputs.dates.day_counts import DayCounter, Extra, RowIdentity, TableDays
from oasis_spark.readout.inputs.dates.period import InPeriod, ends_of, last_day_of, window_of
from oasis_spark.readout.inputs.experiment import Experiment
from oasis_spark.runtime.failures import require_all_read
from oasis_spark.stats.checks.days.review import Calendar, DayReview, review_days
from oasis_spark.tables.table import InputTable
from oasis_spark.tables.times import EPOCH, day_number, utc_day

_YEARS_AWAY = 730  # days after the last run
_ROWS_OWN_TIME = re.compile(r"((event|activity|log|report|metric)_?)?(day|date|ds|dt|time|timestamp|ts)")


@dataclass(frozen=True)
class PeriodReader:
    counter: DayCounter
    settings: Dated
    identity: RowIdentity
    responses: InPeriod | None = None  # for the feedback, which should cover the same days

    @property
    def experiment(self) -> Experiment:
        return self.counter.experiment

    @property
    def _last_day(self) -> dt.date | None:
        """That the table should have rows for, where that does not depend on its own."""
        if self.responses:
            return last_day_of(self.experiment, self.responses)
        return self.experiment.config.estimate.last_day

    def _count(self, table: InputTable, time: str, day: Column, extras: dict[str, Extra]) -> TableDays:
        identity = replace(self.identity, content=[*self.identity.content, table.typed(time)[0]])
        return self.counter.count(table.frame.where(table.is_row), day, identity, extras)

    def _review(self, days: TableDays, table: InputTable) -> DayReview | None:
        first, last = self.experiment.first_day, self._last_day
        last = last and min(last, first + dt.timedelta(days=limits.DAYS))
        will_cut = last is None and self.responses is None and self.settings.time is not None
        return review_days(days.sides, Calendar(table.label, self.experiment.config.arm_names, first, last, will_cut))

    def keep(self, table: InputTable, dates: list[str]) -> InPeriod:
        """`dates` are the table's columns of dates."""
        experiment, window = self.experiment, window_of(self.experiment, self.settings)
        if window is None:
            return self._watch(table, dates) if dates else InPeriod(table)
        table.require({window.time: f"Set {table.section}.time to the right column."})
        frame, inside, day = window.apply(table)
        counted_days = self._count(replace(table, frame=frame), window.time, day.column, {})
        read = sum(counted_days.all_rows.values())
        require_all_read(table.label, read, window.rows_to_read(table))
        by_day = {offset: rows for offset, rows in counted_days.all_rows.items() if offset is not None and offset >= 0}
        if not by_day and None not in counted_days.all_rows:
            raise InputError(
                f'{table.label}: has no row whose "{window.time}" is in the experiment, {_described(experiment)}. Check'
                f" {table.section}.time and estimate.last_day."
            )
        review, outside = self._review(counted_days, table), counted_days.all_rows.get(-1, 0)
        warnings = list(review.warnings) if review else []
        latest, whole_through, was_cut = review.last_row if review else None, self._whole_through(review), False
        if review and not experiment.config.estimate.last_day:
            _require_near(min(by_day), table, window.time, experiment)
            latest, was_cut = self._last_to_keep(review)
            if review.strays:
                message = (
                    f"{table.label}: {counted(review.strays, 'row')} of members in arms were dated long after all the"
                    f" others, which end on {review.last_row}. They were left out."
                )
                warnings.append(warn("stray_rows", message))
            if later := sum(rows for offset, rows in by_day.items() if offset > (latest - experiment.first_day).days):
                inside, outside = day.column.between(window.first, day_number(latest)), outside + later
        # A row with no time stays, for its check to report.
        kept = replace(table, frame=frame.where(F.coalesce(inside, F.lit(True))), rows=read - outside)
        whole_through = None if was_cut else whole_through
        return InPeriod(
            kept, day.checks, outside, latest, warnings, day.column, counted_days.sides, whole_through, was_cut
        )

    def _last_to_keep(self, review: DayReview) -> tuple[dt.date, bool]:
        """With no last day in the settings, the readout ends on the responses' last whole one. Was that a cut?"""
        if self.responses is None:
            return (review.last_whole, True) if review.whole_through else (review.last_row, False)
        if self.responses.was_cut and self.responses.latest:
            return min(self.responses.latest, review.last_row), False
        return review.last_row, False

    def _whole_through(self, review: DayReview | None) -> dt.date | None:
        """Totals over the period may carry one date. Only responses that are said to be dated are held to it."""
        is_held_to_it = self.responses is None and self.settings.time is not None
        return review.whole_through if review and (is_held_to_it or not review.is_one_day) else None

    def _watch(self, table: InputTable, dates: list[str]) -> InPeriod:
        """With no `time`, every row counts. A column that is named like a row's own time is still checked by day."""
        (first, last), order = ends_of(self.experiment), self.settings.date_order
        extras: dict[str, Extra] = {}
        readings = {}
        for k, name in enumerate(dates):
            # With no order given, 03/04/2026 is outside only if it is so either way.
            doubtful = isinstance(table.typed(name)[1], T.StringType) and not order
            days = [
                utc_day(table, name, each, near=first).column for each in (("dmy", "mdy") if doubtful else (order,))
            ]
            extras[f"outside_{k}"] = (~_either([day.between(first, last) for day in days])).cast("long"), F.sum
            extras[f"latest_{k}"] = F.greatest(days[0], days[-1]), F.max
            readings[name] = days
        own = next((name for name in dates if fold(name) in table.partitions or _is_own_time(name)), None)
        review, by_day = None, []
        if own:
            extras["ambiguous"] = (readings[own][0] != readings[own][-1]).cast("long"), F.sum
            counted_days = self._count(table, own, readings[own][0], extras)
            found = counted_days.extras
            if not found["ambiguous"]:
                review, by_day = self._review(counted_days, table), counted_days.sides
        else:
            rows = table.frame.where(table.is_row).select(*(each.alias(name) for name, (each, _) in extras.items()))
            found = (
                rows.agg(*(combine(name).alias(name) for name, (_, combine) in extras.items())).collect()[0].asDict()
            )

        warnings = review.warnings if review and not review.is_one_day else []
        counts = {name: found[f"outside_{k}"] for k, name in enumerate(dates)}
        if outside := [f'{counted(count, "row")} by "{name}"' for name, count in counts.items() if count]:
            message = (
                f"{table.label}: the experiment runs {_described(self.experiment)}, and rows outside it were counted:"
                f" {', '.join(outside)}."
            )
            warnings = [*warnings, warn("rows_outside_period", message)]
        ends = [found[f"latest_{k}"] for k in range(len(dates))]
        latest = _as_date(max((day for day in ends if day is not None and day >= first), default=None))
        whole_through = self._whole_through(review) if self._last_day else None
        return InPeriod(table, latest=latest, warnings=warnings, by_day=by_day, whole_through=whole_through)


def _is_own_time(name: str) -> bool:
    return bool(_ROWS_OWN_TIME.fullmatch(fold(name)))


def _require_near(first_row: int, table: InputTable, time: str, experiment: Experiment) -> None:
    """Digits in a form that we do not know can pass for an epoch time."""
    last_run = experiment.runs[-1].start
    if first_row - (last_run - experiment.first_day).days > _YEARS_AWAY:
        raise InputError(
            f'{table.label}: by "{time}", every row lies years after the last run ({last_run}). Write times as ISO text'
            " such as 2026-03-04T09:30:00Z. If they are right, set estimate.last_day."
        )


def _described(experiment: Experiment) -> str:
    last = experiment.config.estimate.last_day
    return f"from {experiment.first_day}" + (f" through {last}" if last else " on")


def _as_date(day: int | None) -> dt.date | None:
    return None if day is None else EPOCH + dt.timedelta(days=min(day, day_number(dt.date.max)))


def _either(conditions: list[Column]) -> Column:
    """Null only if both are."""
    return F.greatest(conditions[0], conditions[-1])
