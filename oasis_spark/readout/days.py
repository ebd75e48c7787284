"""A first look at a table: which of its rows fall in the experiment's days, and why the others do not count."""

import datetime as dt
import math
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from oasis_spark.common import limits
from oasis_spark.common.arrays import Floats
from oasis_spark.common.grouped import sums_by
from oasis_spark.common.words import fold
from oasis_spark.config import Dated
from oasis_spark.errors import InputError, counted, quoted, some
from oasis_spark.groups.cells import REST, cell_count, in_arm
from oasis_spark.groups.columns import hashed, hashed_cell, side_of
from oasis_spark.notices import Action, Notice, warn
from oasis_spark.readout.experiment import Experiment, id_shape, sample_chance
from oasis_spark.readout.ledger_tasks import NO_DAY, SIDES, Counting
from oasis_spark.readout.population import Population
from oasis_spark.readout.served import DAY, Days
from oasis_spark.runtime.batches import columns
from oasis_spark.runtime.failures import require_all_read
from oasis_spark.runtime.memory import Cache, broadcast_if_small, collect
from oasis_spark.runtime.shards.gathering import Scanned, count_shards
from oasis_spark.runtime.shards.packing import Tally, add
from oasis_spark.stats.checks import SHOWN_IDS, few_apart
from oasis_spark.stats.days import FIGURES, Calendar, DayCounts, DayReview, review_days, review_undated
from oasis_spark.stats.ledger import BUCKETS, Ledger, Reason, scale_gap
from oasis_spark.stats.members import LENGTH
from oasis_spark.tables.likely import snake_case
from oasis_spark.tables.table import ELEMENT, Check, InputTable, Value
from oasis_spark.tables.times import REAL_DAYS, day_number, is_blank, utc_day
from oasis_spark.tables.window import Window

# ----------------------------------------------------------------------------------------------------------------------
# Which rows of the responses and the feedback are the experiment's: those from its first run through its last day.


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
    empty_arrays: int = 0  # which give no row, and so are not yet in the ledger

    @property
    def is_dated(self) -> bool:
        return self.day is not None


def together(periods: list[InPeriod]) -> InPeriod:
    """Take the periods of several tables as one.

    Its table has all their labels and warnings, and only the first one's rows.
    """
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
    return day_number(experiment.first_day), day_number(experiment.days.last or dt.date.max)


def window_of(experiment: Experiment, settings: Dated) -> Window | None:
    return Window(*ends_of(experiment), settings.time, settings.date_order) if settings.time else None


def check_runs(experiment: Experiment, responses: InPeriod) -> tuple[Experiment, list[Notice]]:
    """Hold the runs' dates against the responses'.

    A run that began after the responses end was not in force for them. The clock can warn, but changes no number.
    """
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
    """Return the readout's last day, or None unless the settings or the responses' `time` give it."""
    return experiment.config.estimate.last_day or (responses.latest if responses.is_dated else None)


def weeks_of(start: dt.date, days: Days) -> list[Days]:
    """Return what each week from `start` has of these days."""
    assert days.last is not None
    firsts = (start + 7 * week * DAY for week in range(min((days.last - start).days // 7 + 1, limits.WEEKS)))
    return [week for first in firsts if (week := days.between(first, first + 6 * DAY)).count]


def dated_days(experiment: Experiment, responses: InPeriod) -> Days | None:
    """Return the readout's days, or None unless the responses have a time and a timeline is wanted."""
    last_day = last_day_of(experiment, responses)
    is_wanted = responses.is_dated and last_day and experiment.config.estimate.timeline
    return experiment.days.between(None, last_day) if is_wanted else None


def timeline_days(experiment: Experiment, responses: InPeriod) -> list[dt.date]:
    """Return the last day of each run, and of each week if a run serves for weeks."""
    days = dated_days(experiment, responses)
    if days is None:
        return []
    weeks = [] if experiment.config.kind.is_redesigned else weeks_of(experiment.start, days)
    ends = {*(run.start - DAY for run in experiment.runs[1:]), *(week.last for week in weeks), days.last}
    return sorted(filter(None, ends))


# ----------------------------------------------------------------------------------------------------------------------
# One pass over a table that puts each row in one count of its ledger, and gathers all that the checks of rows need.

_SAMPLE_MEMBERS = 50_000  # whose rows are compared with each other
_EXAMINED_CELLS, _LEAST_EXAMINED = 200_000, 2_000  # members × columns whose values are looked at, and members
_MOST_SHAPES = 200
_MANY_KEYS = 10_000_000


@dataclass(frozen=True)
class RowParts:
    """What the pass reads of each row."""

    members: list[Column]  # one, or else a producer and a consumer. A row is counted for each, as for two sides
    content: list[Column]  # what else makes two rows alike
    values: dict[str, Column] = field(default_factory=dict)  # of responses, as `ledger_tasks.count` takes them
    texts: dict[str, Column] = field(default_factory=dict)  # unused columns, on which their scale might depend
    amounts: list[Column] = field(default_factory=list)  # of feedback
    event: Column | None = None  # an id that may be the row's own


@dataclass(frozen=True)
class TableCounts:
    ledger: Ledger
    sides: list[DayCounts]
    tally: Tally  # of `ledger_tasks`


@dataclass(frozen=True)
class RowCounter:
    experiment: Experiment
    population: Population

    @property
    def share(self) -> float:
        """Return the share of the members that is sampled."""
        return min(_SAMPLE_MEMBERS / max(sum(self.experiment.arm_sizes), 1), 1.0)

    @property
    def sizes(self) -> Floats:
        """Return how many members the first run had in each cell."""
        arms = [self.experiment.first.groups.arms[name] for name in self.experiment.config.arm_names]
        return np.array([(each.measured, each.shadow) for each in arms], float).ravel()

    @cached_property
    def _sample(self) -> pa.Table:
        experiment, member = self.experiment, F.col("member")
        return collect(
            self.population.members.where(sample_chance(member) < self.share).select(
                experiment.key(member).alias("key"),
                experiment.key(F.col("unit")).alias("unit"),
                side_of(experiment.config, member).alias("side"),
                "cell",
                id_shape(experiment.config, member).alias("shape"),
            )
        )

    @cached_property
    def shapes(self) -> list[str]:
        """Return the ways in which members' ids are written."""
        counts = Counter(sorted(self._sample["shape"].to_pylist()))
        return [shape for shape, _ in counts.most_common(_MOST_SHAPES)]

    @cached_property
    def _known(self) -> DataFrame:
        """Return the known members. Ids may be long, so they are joined as hashes."""
        key = self.experiment.key
        known = self.population.everyone.select(
            key(F.col("member")).alias("key"),
            F.col("cell").cast("byte"),
            F.pmod(key(F.col("unit")), F.lit(BUCKETS)).cast("short").alias("bucket"),
            "is_analysed",
        )
        members = self.experiment.first.counts.members
        # Among very many members two may share a hash, and the join would then double their rows.
        return broadcast_if_small(known.dropDuplicates(["key"]) if members > _MANY_KEYS else known, members // 10)

    def _placed(self, frame: DataFrame, members: list[Column]) -> DataFrame:
        """Add each end's key, side, cell and bucket, and the `reason` that the first end's id gives."""
        experiment, assignment, config = self.experiment, self.experiment.first.assignment, self.experiment.config
        for end in reversed(range(len(members))):
            member = F.col(f"member_{end}")
            key = experiment.key(member)
            cell = F.lit(REST) if assignment.table else hashed_cell(config, member)
            bucket = F.pmod(key, F.lit(BUCKETS))
            if end == 0 or not assignment.by_member_hash:
                frame = frame.join(self._known, key == F.col("key"), "left")
                cell, bucket = F.coalesce("cell", cell), F.coalesce("bucket", bucket)
            side = F.lit(end) if len(members) > 1 else F.coalesce(side_of(config, member), F.lit(0))
            placed = {
                f"key_{end}": key,
                f"side_{end}": side.cast("byte"),
                f"cell_{end}": cell.cast("byte"),
                f"bucket_{end}": bucket.cast("short"),
            }
            if end == 0:
                placed["reason"] = (
                    F.when(F.col("is_analysed"), int(Reason.USED))
                    .when(in_arm(F.col("cell")), int(Reason.OUTSIDE_POPULATION))
                    .when(F.col("cell").isNotNull(), int(Reason.OUTSIDE_ARMS))
                    .when(id_shape(config, member).isin(self.shapes), int(Reason.NEW_ID))
                    .otherwise(int(Reason.ODD_ID))
                )
            frame = frame.withColumns(placed).drop("key", "cell", "bucket", "is_analysed")
        return frame

    def _numbers(self, parts: RowParts) -> Column:
        """Return a row's numbers in an array, where they cost nothing on the rows that are not examined."""
        numbers = [*parts.values.values(), *map(hashed, parts.texts.values())]
        members = max(_EXAMINED_CELLS / len(numbers), _LEAST_EXAMINED)
        is_examined = sample_chance(parts.members[0]) < min(members / sum(self.experiment.arm_sizes), self.share)
        return F.when(is_examined, F.array(*(F.coalesce(each, F.lit(math.nan)) for each in numbers)))

    def _rows(self, frame: DataFrame, parts: RowParts, day: Column | None) -> DataFrame:
        first, last = ends_of(self.experiment)
        read = {f"member_{end}": member for end, member in enumerate(parts.members)}
        read |= {"date": F.lit(first) if day is None else day}
        read |= {"alike": F.xxhash64(*parts.members, *parts.content)}
        read |= {f"amount_{k}": F.coalesce(amount, F.lit(0.0)) for k, amount in enumerate(parts.amounts)}
        read |= {"numbers": self._numbers(parts)} if parts.values else {}
        read |= {} if parts.event is None else {"event": F.xxhash64(parts.event)}
        rows = self._placed(frame.select(*(column.alias(name) for name, column in read.items())), parts.members)

        date, is_loop = F.col("date"), F.col("member_0") == F.col("member_1") if parts.members[1:] else F.lit(False)
        reason = (
            F.when(date.isNull() | ~date.between(*REAL_DAYS), int(Reason.NO_TIME))
            .when(date > last, int(Reason.AFTER_PERIOD))
            .when(date < first, int(Reason.BEFORE_PERIOD))
            .when(is_loop, int(Reason.SELF_LOOP))
            .otherwise(F.col("reason"))
        )
        since = F.when(F.col("reason") < int(Reason.BEFORE_PERIOD), F.least(date - first, F.lit(limits.DAYS)))
        rows = rows.withColumn("reason", reason.cast("byte")).withColumn("day", since.otherwise(NO_DAY).cast("short"))
        return rows.drop("date", "member_0", "member_1")

    def count(self, frame: DataFrame, parts: RowParts, day: Column | None) -> TableCounts:
        """Count a table's rows by day, and by what becomes of them.

        `day` counts from 1970. Without it, every row counts as of the first day.
        """
        cells = cell_count(len(self.experiment.config.arms))
        sample = self._sample.drop_columns("shape")
        counting = Counting(len(parts.members), cells, sample, len(parts.values), len(parts.texts))
        with Cache() as cache:
            scanned = Scanned.of(self._rows(frame, parts, day), counting.scan, cache, counting.width)
            tally = add(scanned.tally, scanned.tables.shuffle(count_shards(scanned.size)).total(counting.compare))

        def by_day(kind: str) -> dict[int, Any]:
            return {key[1]: value for key, value in tally.items() if isinstance(key, tuple) and key[0] == kind}

        days = by_day("ledger")
        rows = np.zeros((len(Reason), 2 + max([0, *days]), cells + 1))
        for number, counts in days.items():
            rows[:, number] = counts
        buckets = np.zeros((counting.ends, len(Reason), BUCKETS, cells)) + tally.get("buckets", 0)
        return TableCounts(Ledger(rows, buckets), self._by_side(by_day("day"), counting.ends > 1), tally)

    def _by_side(self, by_day: dict[int, Floats], is_pair: bool) -> list[DayCounts]:
        config, cells = self.experiment.config, cell_count(len(self.experiment.config.arms))
        counts = np.zeros((SIDES, len(FIGURES), 1 + max(by_day, default=0), cells))
        for day, figures in by_day.items():
            counts[:, :, day] = figures
        sampled_side, sampled_cell = columns(self._sample, "side", "cell")
        sides = []
        for side, figures in enumerate(counts):
            named = dict(zip(FIGURES, figures, strict=True))
            if self.experiment.clustered:  # the sample holds only a share of each cluster
                named["squares"] = named["sampled_rows"] + (named["squares"] - named["sampled_rows"]) / self.share
            own = 0 if is_pair and not config.edges.bipartite else side
            sizes = sums_by(sampled_cell[sampled_side == own].astype(int), None, cells)
            sides.append(DayCounts(**named, sizes=sizes, clustered=self.experiment.clustered))
        return sides


# ----------------------------------------------------------------------------------------------------------------------
# Values that would make a sum misleading. The ledger's pass finds the signs, and only then are names looked up.

_LONGEST_TEXT = 80
_DECISIVE_FEEDBACK = 0.25
_SUSPECT_BUCKET = 4.0  # times what a usual bucket of consumers gave


def _of_kind(counts: TableCounts, kind: str) -> dict[tuple[Any, ...], Floats]:
    return {key[1:]: value for key, value in counts.tally.items() if isinstance(key, tuple) and key[0] == kind}


def _by_column(period: InPeriod, names: list[str], counts: TableCounts, experiment: Experiment) -> list[Notice]:
    config, label, warnings = experiment.config, period.table.label, []
    aggregates = {fold(name): how for name, how in config.estimate.aggregate.items()}
    for k, name in enumerate(names):
        how, sides = aggregates.get(fold(name), "sum"), [counts.tally.get(("signs", k, side)) for side in (0, 1)]
        for signs in filter(None, sides):
            if how == "sum" and signs.is_running_total:
                message = f'{label}: "{name}" rises from one of a member\'s days to the next, and hardly ever falls.'
                warnings.append(warn("running_total", message, [name]))
            if how != "mean" and (gap := signs.unequally_empty(config.arm_names)):
                message = f'{label}: "{name}" is empty more often in some groups than in others: {gap}.'
                warnings.append(warn("empty_cells", message, [name]))
    return warnings


def _mixed_scales(table: InputTable, parts: RowParts, counts: TableCounts) -> list[Notice]:
    levels, too_many = defaultdict[tuple[int, int], dict[float, Floats]](dict), _of_kind(counts, "many levels")
    for (k, j, level), figures in sorted(_of_kind(counts, "scale").items()):
        levels[k, j][level] = figures
    gaps = {key: gap for key, found in levels.items() if key[1:] not in too_many and (gap := scale_gap(found))}
    warnings = []
    for j, (text, column) in enumerate(parts.texts.items()):
        if not (own := {name: gaps[k, j] for k, name in enumerate(parts.values) if (k, j) in gaps}):
            continue
        name, (high, low, factor) = next(iter(own.items()))
        shown = [F.min(F.when(hashed(column) == level, F.substring(column, 1, _LONGEST_TEXT))) for level in (high, low)]
        larger, smaller = (each or "" for each in table.frame.agg(*shown).collect()[0])
        message = (
            f'{table.label}: "{name}" is {factor:,.0f} times as large where "{text}" is "{larger}" as where it is'
            f' "{smaller}".'
        )
        warnings.append(warn("mixed_scales", message, own))
    return warnings


def _few_consumers(table: InputTable, parts: RowParts, counts: TableCounts) -> list[Notice]:
    for amount, given in zip(parts.amounts, counts.tally.get("given", ()), strict=False):
        is_suspect = given > _SUSPECT_BUCKET * np.median(given[given > 0] if given.any() else given)
        if given[is_suspect].sum() <= _DECISIVE_FEEDBACK / 2 * given.sum():
            continue
        rows = table.frame.where(table.is_row & (amount > 0))
        totals = rows.groupBy(parts.members[1].alias("consumer")).agg(F.sum(amount).alias("amount"))
        total, consumers = totals.agg(F.sum("amount"), F.count("*")).collect()[0]
        top = totals.orderBy(F.desc("amount"), "consumer").take(LENGTH)
        amounts = np.array([row["amount"] for row in top])
        if np.isfinite(total) and (few := few_apart(amounts, amounts / total, _DECISIVE_FEEDBACK, consumers)):
            ids = some([str(row["consumer"])[:_LONGEST_TEXT] for row in top[: min(few, SHOWN_IDS)]])
            message = (
                f"{table.label}: {amounts[:few].sum() / total:.0%} of the feedback is from {counted(few, 'consumer')}."
                f" Their ids include {ids}."
            )
            return [warn("few_consumers_decide", message)]
    return []


def value_warnings(period: InPeriod, parts: RowParts, counts: TableCounts, experiment: Experiment) -> list[Notice]:
    return [
        *_by_column(period, list(parts.values), counts, experiment),
        *_mixed_scales(period.table, parts, counts),
        *_few_consumers(period.table, parts, counts),
    ]


# ----------------------------------------------------------------------------------------------------------------------
# Finds the rows of a table that are the experiment's, accounts for the others, and checks them by day.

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
        """Return the last day that the table should have rows for, where that does not depend on its own rows."""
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
        own_id = table.typed(event)[0] if event else None
        if table.in_arrays:  # an array's elements share the id of their row, and are no copies of each other
            content.append(F.col(ELEMENT))
            own_id = None if own_id is None else F.when(own_id.isNotNull(), F.xxhash64(own_id, ELEMENT))
        parts = replace(self.parts, content=content, event=own_id)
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
        """Keep the rows that fall in the experiment's days. `dates` are the table's columns of dates."""
        time, window, day = self._time_of(table, dates), window_of(self.experiment, self.settings), None
        if window:
            frame, _, day = window.apply(table)
            table = replace(table, frame=frame, rows=window.rows_to_read(table))
        elif time:
            day = utc_day(table, time, self.settings.date_order, near=ends_of(self.experiment)[0])
        table, counts = self._count(table, time, day.column if day else None)
        empty_arrays = table.frame.where(table.is_skipped).count() if table.in_arrays else 0
        review = review_days(counts.sides, self._calendar(table)) if time else None
        if time and day and (window or self._dates_its_rows(table, time, counts, review)):
            period = self._dated(table, time, day, counts, review)
        else:
            warnings, latest = review_undated(counts.sides, self._calendar(table)), review.last_row if review else None
            period = InPeriod(table, ledger=counts.ledger, latest=latest, warnings=warnings)
        of_values = value_warnings(period, self.parts, counts, self.experiment)
        period = replace(period, has_producers=bool(counts.sides[0].rows.any()), empty_arrays=empty_arrays)
        return replace(period, warnings=period.warnings + of_values)

    def _dates_its_rows(self, table: InputTable, name: str, counts: TableCounts, review: DayReview | None) -> bool:
        """Say whether a table's one column of dates is its time.

        Totals over the whole period may carry the day of their export, or a member's day of joining or last visit.
        """
        members_days = sum(side.members.sum() for side in counts.sides)
        varies = counts.tally.get("members", 0) < _NEARLY_ALL * members_days
        is_named_so = fold(name) in table.partitions or bool(_ROWS_OWN_TIME.fullmatch(fold(name)))
        if self.experiment.part and (self.responses is None or counts.ledger.count(*_OUTSIDE)):
            return True  # too few days may be left to show it again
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
                f' estimate.first_day, estimate.last_day and {table.section}.time, which is "" for a table with no'
                " time."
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
        skipped = sorted(number for each in experiment.days.skipped if (number := day_number(each)) >= first)
        ledger = ledger.without_days([number - first for number in skipped])
        outside = ledger.count(Reason.BEFORE_PERIOD, Reason.AFTER_PERIOD)
        if outside and not self.settings.time and not experiment.part:
            message = (
                f'{table.label}: "{time}" was taken for its time. The experiment runs {_described(experiment)}, so'
                f" {outside:,} of its rows were left out."
            )
            warnings.append(warn("rows_outside_period", message))
        inside = day.column.between(max(first, REAL_DAYS[0]), min(last, REAL_DAYS[1]))
        if skipped:
            inside &= ~day.column.isin(skipped)
        # Each use of the day parses it again. So the filter and the check are left out where the ledger rules them out.
        frame, checks = table.frame, day.checks if ledger.count(Reason.NO_TIME) else []
        if ledger.count(*_OUTSIDE) or skipped:
            # A time that cannot be read stays, for its check to report.
            frame = frame.where(F.coalesce(inside, ~table.is_row | ~is_blank(table, time)))
        table = replace(table, frame=frame, rows=ledger.read - ledger.count(*_OUTSIDE, Reason.COPY))
        whole_through = None if was_cut else whole_through
        return InPeriod(table, checks, ledger, time, latest, warnings, day.column, counts.sides, whole_through, was_cut)

    def _last_to_keep(self, review: DayReview) -> tuple[dt.date, bool]:
        """Return the last day to keep, and whether that cuts any day off.

        With no last day in the settings, the readout ends on the responses' last whole one.
        """
        if self.responses is None:
            return (review.last_whole, True) if review.whole_through else (review.last_row, False)
        if self.responses.was_cut and self.responses.latest:
            return min(self.responses.latest, review.last_row), False
        return review.last_row, False

    def _whole_through(self, review: DayReview | None) -> dt.date | None:
        """Return the last day through which the table is whole.

        Totals over the period may carry one date. Only responses that are said to be dated are held to it.
        """
        is_held_to_it = self.responses is None and self.settings.time is not None
        return review.whole_through if review and (is_held_to_it or not review.is_one_day) else None


def _strays(review: DayReview, table: InputTable) -> list[Notice]:
    message = (
        f"{table.label}: {counted(review.strays, 'row')} of members in arms were dated long after all the"
        f" others, which end on {review.last_row}. They were left out."
    )
    return [warn("stray_rows", message)] if review.strays else []


def _require_near(first_row: int, table: InputTable, time: str, experiment: Experiment) -> None:
    """Refuse times that are far from the experiment.

    Digits in a form that we do not know can pass for an epoch time.
    """
    last_run = experiment.runs[-1].start
    if first_row - (last_run - experiment.first_day).days > _YEARS_AWAY:
        raise InputError(
            f'{table.label}: by "{time}", every row lies years after the last run ({last_run}). Write times as ISO text'
            " such as 2026-03-04T09:30:00Z. If they are right, set estimate.last_day."
        )


def _described(experiment: Experiment) -> str:
    last = experiment.days.last
    return f"from {experiment.first_day}" + (f" through {last}" if last else " on")
