"""Each table of responses by itself: whose its rows are, what its columns are for, and which days it covers."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from oasis_spark.common.names import fold
from oasis_spark.config import Config
from oasis_spark.errors import InputError, some, suggestion
from oasis_spark.readout.inputs.ledger.counter import RowCounter, RowParts
from oasis_spark.readout.inputs.ledger.period import InPeriod
from oasis_spark.readout.inputs.ledger.period_reader import PeriodReader
from oasis_spark.readout.inputs.member_rows import IdSpelling, MemberColumn, finite_numbers, members_of
from oasis_spark.readout.inputs.responses.events import event_names, read_events, suspected_names
from oasis_spark.readout.inputs.responses.roles import Columns, Wanted, assign_roles, examined, is_named_like_an_id
from oasis_spark.tables.samples import text_columns
from oasis_spark.tables.table import Check, InputTable
from oasis_spark.tables.times import utc_day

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
        """This takes a pass over the table."""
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
        """Of the column that these values are from."""
        column = name if self.amounts is None else self.amounts
        if not column:
            return T.LongType()
        return T.BooleanType() if self.table.find(column) in self.table.booleans else self.table.typed(column)[1]


def _shares_of_settings(tables: list[InputTable], events: list[dict[str, str] | None], wanted: Wanted) -> list[Wanted]:
    """What each table is asked for. A name that none has may be an event that has no row yet."""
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


def _read_columns(
    table: InputTable, whose: MemberColumn, events: dict[str, str] | None, wanted: Wanted, config: Config
) -> ResponseTable:
    settings = config.responses
    ours = ["member", "producer", "consumer"] if config.edges.bipartite else ["member"]
    taken = [name for name in dict.fromkeys([*whose.keys, *ours, settings.time]) if name and table.find(name)]
    table, dates = examined(table, taken)
    if events is not None:
        found = read_events(table, taken, events, wanted, config)
        columns, values, checks, content = found.columns, found.values, found.checks, found.content
        table, is_empty, suspects = replace(table, warnings=(*table.warnings, *found.warnings)), found.is_empty, {}
    else:
        columns = assign_roles(table, taken, dates, wanted)
        values, checks = finite_numbers(table, columns.values)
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
    """With all their rows. `responses.names` applies to the tables that have that column, as at least one must."""
    config, column = ids.config, ids.config.responses.names
    whose = members_of(tables, ids, config.responses)
    if column and not any(table.find(column) for table in tables):
        tables[0].require({column: "Correct responses.names."})
    events = [event_names(table, column) if column and table.find(column) else None for table in tables]
    wanted = _shares_of_settings(tables, events, Wanted.of(config, in_traits))
    return [_read_columns(*each, config) for each in zip(tables, whose, events, wanted, strict=True)]


def within_experiment(tables: list[ResponseTable], counter: RowCounter) -> list[ResponseTable]:
    """Only the experiment's rows. A table that ends before the others is checked against their last day."""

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
    """All the rows, dated if every table allows it. A plan can do without the days."""
    settings = config.responses
    times = [each.dates if settings.time is None else [settings.time] for each in tables]
    if all(len(own) == 1 and each.table.find(own[0]) for each, own in zip(tables, times, strict=True)):
        with suppress(InputError):
            return [
                replace(each, period=InPeriod(each.table, day=utc_day(each.table, time, settings.date_order).column))
                for each, [time] in zip(tables, times, strict=True)
            ]
    return tables
