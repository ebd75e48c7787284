"""Finds the rows of a table that are the experiment's, accounts for the others, and checks them by day."""

import datetime as dt
import re
from dataclasses import dataclass, replace

from pyspark.sql import Column
from pyspark.sql import functions as F

from oasis_spark.common import limits
from oasis_spark.common.names import fold
from oasis_spark.config import Dated
from oasis_spark.errors import InputError, counted, quoted
from oasis_spark.notices import Notice, warn
from oasis_spark.readout.inputs.experiment import Experiment
from oasis_spark.readout.inputs.ledger.counter import RowCounter, RowParts, TableCounts
from oasis_spark.readout.inputs.ledger.period import InPeriod, ends_of, last_day_of, window_of
from oasis_spark.readout.inputs.ledger.values import value_warnings
from oasis_spark.runtime.failures import require_all_read
from oasis_spark.stats.checks.rows.ledger import Reason
from oasis_spark.stats.checks.rows.review import Calendar, DayReview, review_days, review_undated
from oasis_spark.tables.likely import snake_case
from oasis_spark.tables.table import InputTable, Value
from oasis_spark.tables.times import REAL_DAYS, day_number, is_blank, utc_day

_YEARS_AWAY = 730  # days after the last run
_ROWS_OWN_TIME = re.compile(r"((event|activity|log|report|metric)_?)?(day|date|ds|dt|time|timestamp|ts)")
_ROWS_OWN_ID = re.compile(r"((event|message|insert|row|record|log|transaction)_)?(id|uuid|guid)")
_NEARLY_ALL = 0.99
_OUTSIDE = (Reason.BEFORE_PERIOD, Reason.AFTER_PERIOD, Reason.NO_TIME)


@dataclass(frozen=True)
class PeriodReader:
    counter: RowCounter
    settings: Dated
    parts: RowParts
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

    def _calendar(self, table: InputTable) -> Calendar:
        first, last = self.experiment.first_day, self._last_day
        last = last and min(last, first + dt.timedelta(days=limits.DAYS))
        will_cut = last is None and self.responses is None
        return Calendar(table.label, self.experiment.config.arm_names, first, last, will_cut)

    def _time_of(self, table: InputTable, dates: list[str]) -> str | None:
        if self.settings.time:
            table.require({self.settings.time: f"Set {table.section}.time to the right column."})
        if self.settings.time is not None:
            return self.settings.time or None
        if len(dates) > 1:
            raise InputError(
                f"{table.label}: has several columns of dates: {quoted(dates)}. Set {table.section}.time to the one"
                ' that says when each row happened, or to "" if none does.'
            )
        return next(iter(dates), None)

    def _count(self, table: InputTable, time: str | None, day: Column | None) -> tuple[InputTable, TableCounts]:
        """Count the rows. If some are copies of others, down to an id of their own, count again without them."""
        event = next((name for name in table.names if _ROWS_OWN_ID.fullmatch(snake_case(name))), None)
        content = [*self.parts.content, *(table.typed(name)[0] for name in (time, event) if name)]
        parts = replace(self.parts, content=content, event=table.typed(event)[0] if event else None)
        whole = self.counter.count(table.frame.where(table.is_row), parts, day)
        require_all_read(table.label, whole.ledger.read, table.rows)
        distinct, repeated = (
            sum(getattr(side, name).sum() for side in whole.sides) for name in ("distinct", "repeated")
        )
        members = whole.tally.get("members", 0)
        # An id that is the same for all of a member's rows, or that several members share, is not a row's own.
        is_own = _NEARLY_ALL * distinct <= whole.tally.get("events", 0) and members < _NEARLY_ALL * distinct
        if parts.event is None or not (repeated and is_own):
            return replace(table, rows=whole.ledger.read), whole
        has_id = table.is_row & parts.event.isNotNull()
        keys = {f"oasis key {k}": column for k, column in enumerate([*parts.members, *content])}
        once = table.frame.where(has_id).withColumns(keys).dropDuplicates(list(keys)).drop(*keys)
        table = replace(table, frame=once.union(table.frame.where(~has_id)))
        found = self.counter.count(table.frame.where(table.is_row), parts, day)
        message = f"{table.label}: left out {counted(whole.ledger.read - found.ledger.read, 'row')} as copies."
        table = replace(table, rows=found.ledger.read, warnings=(*table.warnings, warn("copies_left_out", message)))
        return table, replace(found, ledger=found.ledger.with_copies_from(whole.ledger))

    def keep(self, table: InputTable, dates: list[str]) -> InPeriod:
        """`dates` are the table's columns of dates."""
        time, window, day = self._time_of(table, dates), window_of(self.experiment, self.settings), None
        if window:
            frame, _, day = window.apply(table)
            table = replace(table, frame=frame, rows=window.rows_to_read(table))
        elif time:
            day = utc_day(table, time, self.settings.date_order, near=ends_of(self.experiment)[0])
        table, counts = self._count(table, time, day.column if day else None)
        review = review_days(counts.sides, self._calendar(table)) if time else None
        if time and day and (window or self._dates_its_rows(table, time, counts, review)):
            period = self._dated(table, time, day, counts, review)
        else:
            warnings, latest = review_undated(counts.sides, self._calendar(table)), review.last_row if review else None
            period = InPeriod(table, ledger=counts.ledger, latest=latest, warnings=warnings)
        of_values = value_warnings(period, self.parts, counts, self.experiment)
        return replace(period, warnings=period.warnings + of_values, has_producers=bool(counts.sides[0].rows.any()))

    def _dates_its_rows(self, table: InputTable, name: str, counts: TableCounts, review: DayReview | None) -> bool:
        """Say whether a table's one column of dates is its time.

        Totals over the whole period may carry the day of their export, or a member's day of joining or last visit.
        """
        members_days = sum(side.members.sum() for side in counts.sides)
        varies = counts.tally.get("members", 0) < _NEARLY_ALL * members_days
        is_named_so = fold(name) in table.partitions or bool(_ROWS_OWN_TIME.fullmatch(fold(name)))
        if not (outside := counts.ledger.count(*_OUTSIDE)):
            return (varies or is_named_so) and review is not None and not review.is_one_day
        if varies or is_named_so:
            return True
        raise InputError(
            f'{table.label}: by "{name}", {outside:,} of its rows are not from the experiment. But each member has'
            f' only one such date, so it may be a fact about the member. Set {table.section}.time to "{name}" to'
            ' leave those rows out, or to "" to count them.'
        )

    def _dated(
        self, table: InputTable, time: str, day: Value, counts: TableCounts, review: DayReview | None
    ) -> InPeriod:
        experiment, ledger = self.experiment, counts.ledger
        (first, last), days = ends_of(experiment), ledger.by_day[:, :-1].sum(axis=(0, 2)) > 0
        if not days.any():
            problems = table.diagnose(table.frame.where(~is_blank(table, time)), table.checks(day.checks), [time])
            problem = (
                f'{table.label}: has no row whose "{time}" is in the experiment, {_described(experiment)}. Check'
                f' estimate.last_day and {table.section}.time, which is "" for a table with no time.'
            )
            raise InputError(*problems or [problem])
        warnings = list(review.warnings) if review else []
        latest, whole_through, was_cut = review.last_row if review else None, self._whole_through(review), False
        if not whole_through:
            warnings = [each for each in warnings if each.code != "last_days_incomplete"]
        if review and not experiment.config.estimate.last_day:
            _require_near(int(days.argmax()), table, time, experiment)
            latest, was_cut = self._last_to_keep(review)
            warnings += _strays(review, table)
            if days[(kept := (latest - experiment.first_day).days + 1) :].any():
                last, ledger = day_number(latest), ledger.ending_after(kept)
        outside = ledger.count(Reason.BEFORE_PERIOD, Reason.AFTER_PERIOD)
        if outside and not self.settings.time:
            message = (
                f'{table.label}: "{time}" was taken for its time. The experiment runs {_described(experiment)}, so'
                f" {outside:,} of its rows were left out."
            )
            warnings.append(warn("rows_outside_period", message))
        inside = day.column.between(max(first, REAL_DAYS[0]), min(last, REAL_DAYS[1]))
        # A time that cannot be read stays, for its check to report.
        frame = table.frame.where(F.coalesce(inside, ~table.is_row | ~is_blank(table, time)))
        table = replace(table, frame=frame, rows=ledger.read - ledger.count(*_OUTSIDE, Reason.COPY))
        whole_through = None if was_cut else whole_through
        return InPeriod(
            table, day.checks, ledger, time, latest, warnings, day.column, counts.sides, whole_through, was_cut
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


def _strays(review: DayReview, table: InputTable) -> list[Notice]:
    message = (
        f"{table.label}: {counted(review.strays, 'row')} of members in arms were dated long after all the"
        f" others, which end on {review.last_row}. They were left out."
    )
    return [warn("stray_rows", message)] if review.strays else []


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
