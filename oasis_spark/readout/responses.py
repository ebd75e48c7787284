"""The tables of responses: each by itself, and then as one."""

import datetime as dt
import math
from bisect import bisect_left
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from oasis_spark.common import progress
from oasis_spark.common.words import fold
from oasis_spark.config import Config
from oasis_spark.errors import InputError, counted, some, suggestion
from oasis_spark.groups.columns import hashed
from oasis_spark.readout.days import InPeriod, PeriodReader, RowCounter, RowParts, together, window_of
from oasis_spark.readout.member_ids import IdSpelling, MemberColumn, finite_numbers, id_names, members_of
from oasis_spark.readout.member_tasks import Combining
from oasis_spark.readout.metrics import (
    Columns,
    Roles,
    Wanted,
    assign_roles,
    event_names,
    examined,
    is_named_like_an_id,
    join_roles,
    read_events,
    suspected_names,
)
from oasis_spark.runtime.failures import require_all_read
from oasis_spark.runtime.memory import Cache
from oasis_spark.runtime.shards.gathering import Scanned
from oasis_spark.tables.named import in_responses
from oasis_spark.tables.reader import Source, read_tables
from oasis_spark.tables.table import ELEMENT, NO_ELEMENT, Check, InputTable, any_of, require_own_amounts, text_columns
from oasis_spark.tables.text.sniff import Expect
from oasis_spark.tables.times import day_number, utc_day
from oasis_spark.tables.union import union_all

# ----------------------------------------------------------------------------------------------------------------------
# Each table of responses by itself: whose its rows are, what its columns are for, and which days it covers.

_MOST_TEXTS = 10  # unused columns that a metric's scale is held against


@dataclass(frozen=True)
class ResponseTable:
    period: InPeriod
    whose: MemberColumn
    columns: Columns
    values: dict[str, Column]  # by folded name
    covariates: dict[str, Column]  # likewise
    value_checks: list[Check]
    amounts: str | None  # with a row for each event, the column that all the values are from, or "" if rows are counted
    is_empty: Column  # such a row's amount is
    suspects: dict[str, bool]  # of `events.suspected_names`
    content: list[Column]  # what makes two of a member's rows alike
    dates: list[str]  # the columns of dates that have no other use

    @property
    def table(self) -> InputTable:
        return self.period.table

    @property
    def checks(self) -> list[Check]:
        return self.table.checks([*self.whose.checks, *self.period.checks, *self.value_checks])

    def faults(self) -> list[str]:
        """Describe the table's faults. This takes a pass over it."""
        return self.table.diagnose(self.table.frame, self.checks, self.whose.keys)

    @property
    def parts(self) -> RowParts:
        """Return what the ledger's pass reads. In a table of events, a metric applies only to its own event's rows."""
        table, columns = self.table, self.columns
        absent = F.lit(math.nan) if self.amounts is None else F.when(self.is_empty, math.nan).otherwise(math.inf)
        values = {name: F.coalesce(self.values[fold(name)], absent) for name in columns.values}
        unused = [
            name for name in columns.left_out if name in table.names and name not in (*self.dates, *columns.values)
        ]
        texts = [
            name for name in text_columns(table, unused) if not table.is_numeric(name) and not is_named_like_an_id(name)
        ]
        return RowParts(
            [self.whose.member], self.content, values, {name: table.typed(name)[0] for name in texts[:_MOST_TEXTS]}
        )

    def type_of(self, name: str) -> T.DataType:
        """Return the type of the column that these values are from."""
        column = name if self.amounts is None else self.amounts
        if not column:
            return T.LongType()
        return T.BooleanType() if self.table.find(column) in self.table.booleans else self.table.typed(column)[1]


def _shares_of_settings(tables: list[InputTable], events: list[dict[str, str] | None], wanted: Wanted) -> list[Wanted]:
    """Return what each table is asked for. A name that none has may be an event that has no row yet."""
    if len(tables) == 1:
        return [wanted]
    offered = [
        {fold(name) for name in (table.names if names is None else names)}
        | {fold(name) for name in wanted.covariates if table.find(name)}
        for table, names in zip(tables, events, strict=True)
    ]
    absent = [name for name in wanted.cures if not any(fold(name) in names for names in offered)]
    first_of_events = next((k for k, names in enumerate(events) if names is not None), None)
    if first_of_events is not None:
        offered[first_of_events] |= set(map(fold, absent))
    elif absent:
        labels = some([table.label for table in tables])
        names = list(dict.fromkeys(name for table in tables for name in table.names))
        raise InputError(
            *(
                f'{labels}: none has a column "{name}" (they have: {some(names, 20)}).{suggestion(name, names)}'
                f" {wanted.cures[name]}"
                for name in absent
            )
        )
    return [wanted.among(names) for names in offered]


def _once(table: InputTable, name: str, value: Column, config: Config) -> Column:
    """Count a value once where an array's rows repeat it, and count an empty array as 0."""
    if not table.in_arrays:
        return value
    how = {fold(own): how for own, how in config.estimate.aggregate.items()}.get(fold(name), "sum")
    element, nothing = F.col(ELEMENT), None if how == "mean" else 0.0
    if not table.is_repeated(name):
        return F.when(element != NO_ELEMENT, value).otherwise(nothing)
    return value if how == "max" else F.when(element.isin(0, NO_ELEMENT), value).otherwise(nothing)


def _read_columns(
    table: InputTable, whose: MemberColumn, events: dict[str, str] | None, wanted: Wanted, config: Config
) -> ResponseTable:
    settings = config.responses
    ours = ["member", "producer", "consumer"] if config.edges.bipartite else ["member"]
    taken = [name for name in dict.fromkeys([*whose.keys, *ours, settings.time]) if name and table.find(name)]
    table, dates = examined(table, taken)
    # A request's own figures are not those of each member that its array lists.
    shared = [name for name in table.names if table.is_repeated(name) and not table.is_repeated(whose.keys[0])]
    require_own_amounts(table, [name for name in wanted.amounts if fold(name) in map(fold, shared)])
    if events is not None:
        require_own_amounts(table, filter(None, [settings.values]))
        found = read_events(table, taken, events, wanted, config)
        columns, values, checks, content = found.columns, found.values, found.checks, found.content
        table, is_empty, suspects = replace(table, warnings=(*table.warnings, *found.warnings)), found.is_empty, {}
    else:
        columns = assign_roles(table, taken, dates, wanted, shared)
        values, checks = finite_numbers(table, columns.values)
        values = [_once(table, name, value, config) for name, value in zip(columns.values, values, strict=True)]
        is_empty, suspects = F.lit(False), suspected_names(table, columns, taken)
        content = [*values, *(table.typed(name)[0] for name in suspects)]
    covariates, covariate_checks = finite_numbers(table, columns.covariates)
    return ResponseTable(
        period=InPeriod(table),
        whose=whose,
        columns=columns,
        values=dict(zip(map(fold, columns.values), values, strict=True)),
        covariates=dict(zip(map(fold, columns.covariates), covariates, strict=True)),
        value_checks=[*checks, *covariate_checks],
        amounts=None if events is None else settings.values or "",
        is_empty=is_empty,
        suspects=suspects,
        content=content,
        dates=[name for name in dates if name not in (*columns.values, *columns.covariates, settings.values)],
    )


def read_columns(tables: list[InputTable], ids: IdSpelling, in_traits: list[str]) -> list[ResponseTable]:
    """Find each table's columns, and keep all its rows.

    `responses.names` applies to the tables that have that column, as at least one must.
    """
    config, column = ids.config, ids.config.responses.names
    whose = members_of(tables, ids, config.responses)
    if column and not any(table.find(column) for table in tables):
        tables[0].require({column: "Correct responses.names."})
    events = [event_names(table, column) if column and table.find(column) else None for table in tables]
    wanted = _shares_of_settings(tables, events, Wanted.of(config, in_traits))
    return [_read_columns(*each, config) for each in zip(tables, whose, events, wanted, strict=True)]


def within_experiment(tables: list[ResponseTable], counter: RowCounter) -> list[ResponseTable]:
    """Keep only the experiment's rows. A table that ends before the others is checked against their last day."""

    def kept(each: ResponseTable, longest: InPeriod | None) -> ResponseTable:
        reader = PeriodReader(counter, counter.experiment.config.responses, each.parts, longest)
        return replace(each, period=reader.keep(each.table, each.dates))

    alone = [kept(each, None) for each in tables]
    if not all(each.period.is_dated for each in alone):  # then no readout can be cut at an earlier day
        return [replace(each, period=replace(each.period, day=None)) for each in alone]
    dated = [each.period for each in alone if each.period.latest]
    if not dated or counter.experiment.config.estimate.last_day:
        return alone
    longest = max(dated, key=lambda period: period.latest or 0)
    return [
        found if found.period.latest == longest.latest else kept(each, longest)
        for each, found in zip(tables, alone, strict=True)
    ]


def with_days(tables: list[ResponseTable], config: Config) -> list[ResponseTable]:
    """Keep all the rows, and date them if every table allows it. A plan can do without the days."""
    settings = config.responses
    times = [each.dates if settings.time is None else [settings.time] for each in tables]
    if all(len(own) == 1 and each.table.find(own[0]) for each, own in zip(tables, times, strict=True)):
        with suppress(InputError):
            return [
                replace(each, period=InPeriod(each.table, day=utc_day(each.table, time, settings.date_order).column))
                for each, [time] in zip(tables, times, strict=True)
            ]
    return tables


# ----------------------------------------------------------------------------------------------------------------------
# The tables of responses as one, and how each member's rows combine.

DAY = "day"  # the column of a row's day
_ROUNDING, _FLOAT_ROUNDING = 1e-12, 1e-6  # of a member's largest value, in a double and in a float


@dataclass(frozen=True)
class Suspect:
    """A column that may name events, in a table that was not read as events."""

    table: ResponseTable
    name: str
    is_certain: bool


@dataclass(frozen=True)
class Totals:
    """Members' rows, in a form that gives their totals through earlier days too, with no second read."""

    parts: Scanned
    combining: Combining
    cuts: list[dt.date]  # those days

    def time_slices(self, first: dt.date | None, last: dt.date | None) -> range:
        """Return the time slices from the day after a cut through a later cut. None leaves an end open."""
        return range(bisect_left(self.cuts, first or dt.date.min), bisect_left(self.cuts, last or dt.date.max) + 1)

    @property
    def rows_read(self) -> list[int]:
        """Return the number of rows that were read from each table."""
        return np.broadcast_to(self.parts.tally["rows"], self.combining.tables).astype(int).tolist()


@dataclass(frozen=True)
class Responses:
    tables: list[ResponseTable]
    roles: Roles
    suspects: list[Suspect]
    # member (null for a line that is no row), day, table (its number), is_row, skipped, fault, empty, and each
    # value_k, covariate_k and suspect_k
    rows: DataFrame

    @property
    def period(self) -> InPeriod:
        return together([each.period for each in self.tables])

    @property
    def label(self) -> str:
        return self.period.table.label

    def faults(self) -> list[str]:
        """Describe the tables' faults. This takes a pass over each."""
        return [problem for each in self.tables for problem in each.faults()]

    def tables_with(self, name: str) -> list[int]:
        """Return the numbers of the tables that have these values, or this covariate."""
        return [k for k, each in enumerate(self.tables) if fold(name) in each.values | each.covariates]

    def _types(self, name: str) -> list[T.DataType]:
        return [self.tables[k].type_of(name) for k in self.tables_with(name)]

    def is_boolean(self, name: str) -> bool:
        return T.BooleanType() in self._types(name)

    def _rounding(self, name: str) -> float:
        kinds = self._types(name)
        is_exact = all(isinstance(kind, T.IntegralType | T.BooleanType) for kind in kinds)
        if is_exact or self.roles.aggregates.get(name) == "max":
            return 0.0
        return _FLOAT_ROUNDING if T.FloatType() in kinds else _ROUNDING

    def by_member(self, placed: DataFrame, is_wanted: Column, cuts: list[dt.date], cache: Cache) -> Totals:
        """Total the tables by member, and refuse their faults. Rows that are not wanted are only counted.

        `placed` are the `rows` with a `key`, and with any other columns that describe a member.
        """
        roles = self.roles
        combining = Combining(
            tables=len(self.tables),
            values=[roles.aggregates.get(name, "sum") for name in roles.values],
            roundings=[self._rounding(name) for name in roles.values],
            covariates=[roles.aggregates.get(name, "sum") for name in roles.covariates],
            suspects=len(self.suspects),
            cuts=[day_number(cut) for cut in cuts],
        )
        names = [name for name in self.rows.columns if name.startswith(("value_", "covariate_", "suspect_"))]
        # In an array, they cost nothing on the rows that are not wanted.
        numbers = F.array(*(F.coalesce(name, F.lit(math.nan)) for name in names))
        rows = placed.select(
            *(name for name in placed.columns if name not in self.rows.columns),
            *(
                "is_row",
                "skipped",
                "fault",
                F.col("table").cast("byte"),
                F.coalesce("empty", F.lit(False)).alias("empty"),
            ),
            *([F.col(DAY).cast("long")] if cuts else []),
            F.when(F.col("is_row") & is_wanted, numbers).alias("numbers"),
        )
        parts = Scanned.of(rows, combining.scan, cache, combining.width)
        if parts.tally["faults"]:
            raise InputError(*self.faults())
        totals = Totals(parts, combining, cuts)
        for each, read in zip(self.tables, totals.rows_read, strict=True):
            require_all_read(each.table.label, read, each.table.rows)
        return totals


def _expect(config: Config) -> Expect:
    ids = id_names(config, config.responses)
    return Expect("responses", ids, config.responses, named=in_responses(config, ids))


def read_responses(spark: SparkSession, sources: list[Source], counter: RowCounter, in_traits: list[str]) -> Responses:
    """Read the experiment's responses. `in_traits` are the covariates that are found elsewhere."""
    experiment = counter.experiment
    config, window = experiment.config, window_of(experiment, experiment.config.responses)
    found = read_tables(spark, sources, _expect(config), window.keeps if window else None)
    tables, roles = _in_use(read_columns(found, experiment.ids, in_traits), config)
    return _joined(within_experiment(tables, counter), roles)


def read_earlier_responses(spark: SparkSession, sources: list[Source], ids: IdSpelling) -> Responses:
    """Read responses from before any experiment. Every row counts, and covariates that the tables lack go unused."""
    config, found = ids.config, read_tables(spark, sources, _expect(ids.config))
    absent = [name for name in config.estimate.covariates if not any(table.find(name) for table in found)]
    tables, roles = _in_use(read_columns(found, ids, absent), config)
    return _joined(with_days(tables, config) if config.decision else tables, roles)


def _in_use(tables: list[ResponseTable], config: Config) -> tuple[list[ResponseTable], Roles]:
    roles = join_roles([each.columns for each in tables], config, some([each.table.label for each in tables]))
    for each in tables:
        if not (each.values or each.covariates):
            progress.note(f"{each.table.label}: has none of estimate.metrics, so it is not read")
    return [each for each in tables if each.values or each.covariates], roles


def _joined(tables: list[ResponseTable], roles: Roles) -> Responses:
    suspects = [Suspect(each, name, is_certain) for each in tables for name, is_certain in each.suspects.items()]
    no_number, no_integer = F.lit(None).cast("double"), F.lit(None).cast("long")
    frames = [
        each.table.frame.select(
            each.whose.member.alias("member"),
            (no_integer if each.period.day is None else each.period.day).alias(DAY),
            F.lit(number).alias("table"),
            each.table.is_row.alias("is_row"),
            each.table.is_skipped.alias("skipped"),
            any_of([check.failed for check in each.checks]).alias("fault"),
            each.is_empty.alias("empty"),
            *(each.values.get(fold(name), no_number).alias(f"value_{k}") for k, name in enumerate(roles.values)),
            *(
                each.covariates.get(fold(name), no_number).alias(f"covariate_{k}")
                for k, name in enumerate(roles.covariates)
            ),
            *(
                (hashed(each.table.typed(one.name)[0]) if one.table is each else no_number).alias(f"suspect_{k}")
                for k, one in enumerate(suspects)
            ),
        )
        for number, each in enumerate(tables)
    ]
    responses = Responses(tables, roles, suspects, union_all(frames))
    _require_one_source(responses)
    return responses


def _require_one_source(responses: Responses) -> None:
    """Refuse a metric that two tables both give.

    Tables may share a metric if they hold other members or other days. Otherwise it would be counted twice.
    """
    shared = {f"value_{k}": name for k, name in enumerate(responses.roles.values) if responses.tables_with(name)[1:]}
    if not shared:
        return
    sources = {column: F.when(F.col(column).isNotNull(), F.col("table")) for column in shared}
    clashes = (
        responses.rows.where(F.col("member").isNotNull())
        .groupBy("member", DAY)
        .agg(*((F.min(source) != F.max(source)).alias(column) for column, source in sources.items()))
    )
    members = [F.when(F.col(column), F.col("member")) for column in shared]
    found = clashes.agg(*(figure(each) for each in members for figure in (F.count, F.min))).collect()[0]
    unit = "day of a member" if responses.period.is_dated else "member"
    problems = [
        f'{some([responses.tables[k].table.label for k in responses.tables_with(name)])}: more than one has "{name}"'
        f" for the same {unit} ({counted(count, 'time')}, first: member {example}), and it would be counted twice."
        " Leave it out of estimate.metrics, or rename it in one table. If they hold different days, set responses.time."
        for name, count, example in zip(shared.values(), found[::2], found[1::2], strict=True)
        if count
    ]
    if problems:
        raise InputError(*problems)
