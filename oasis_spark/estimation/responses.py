"""The table of responses, and how each member's rows combine."""

import datetime as dt
from contextlib import suppress
from dataclasses import dataclass, replace

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from oasis_spark.errors import InputError
from oasis_spark.estimation.day_counts import DayCounter, RowIdentity
from oasis_spark.estimation.events import read_events, suspected_names
from oasis_spark.estimation.member_rows import Ids, finite_numbers, id_names, member_of
from oasis_spark.estimation.period import InPeriod, window_of
from oasis_spark.estimation.period_reader import PeriodReader
from oasis_spark.estimation.roles import Roles, assign_roles, examined
from oasis_spark.estimation.totals import DAY, Figure, Totals
from oasis_spark.runtime.cache import Cache
from oasis_spark.tables.reader import Source, read_table
from oasis_spark.tables.sniff import Expect
from oasis_spark.tables.table import Check, InputTable, any_of
from oasis_spark.tables.times import utc_day

_COMBINE = {"sum": F.sum, "max": F.max, "mean": F.avg}
_ROUNDING, _FLOAT_ROUNDING = 1e-12, 1e-6  # of a member's largest value, in a double and in a float


@dataclass(frozen=True)
class Responses:
    period: InPeriod
    roles: Roles
    keys: list[str]
    checks: list[Check]
    # member (null for a line that is no row), day, is_row, skipped, fault, empty, and each value_k, covariate_k
    # and suspect_k
    rows: DataFrame
    amounts: str | None  # with a row for each event, the column that all the values are from, or "" if rows are counted
    suspects: dict[str, bool]  # of `events.suspected_names`

    @property
    def table(self) -> InputTable:
        return self.period.table

    def faults(self) -> list[str]:
        """This takes a pass over the table."""
        return self.table.diagnose(self.table.frame, self.checks, self.keys)

    def _type(self, name: str) -> T.DataType:
        """Of the column that these values are from."""
        column = name if self.amounts is None else self.amounts
        if not column:
            return T.LongType()
        return T.BooleanType() if self.table.find(column) in self.table.booleans else self.table.typed(column)[1]

    def is_boolean(self, name: str) -> bool:
        return isinstance(self._type(name), T.BooleanType)

    def _without_residue(self, total: Figure, name: str) -> list[Figure]:
        """Rows that cancel, such as a payment and its refunds, leave 0 and not their rounding errors."""
        kind, value, largest = self._type(name), F.col(total.name), f"largest_{total.name}"
        if isinstance(kind, T.IntegralType | T.BooleanType) or self.roles.aggregates.get(name) == "max":
            return [total]
        rounding = _FLOAT_ROUNDING if isinstance(kind, T.FloatType) else _ROUNDING
        finished = F.when(F.abs(value) <= rounding * F.col(largest), 0.0).otherwise(value)
        return [replace(total, finished=finished), Figure(largest, F.max(F.abs(value)), F.max(largest))]

    def _combined(self, column: str, name: str, count: str) -> list[Figure]:
        how = self.roles.aggregates.get(name, "sum")
        mean = F.try_divide(F.sum(F.col(column) * F.col(count)), F.sum(count))
        merged = mean if how == "mean" else _COMBINE[how](column)
        return [Figure(column, _COMBINE[how](column), merged), Figure.summed(count, F.count(column))]

    def by_member(self, member: Column, cuts: list[dt.date], cache: Cache) -> Totals:
        """A covariate also has its least and greatest, to show whether it repeats."""
        figures = [Figure.summed(name, F.count_if(name)) for name in ("is_row", "skipped", "fault", "empty")]
        for k, name in enumerate(self.roles.values):
            total, filled = self._combined(f"value_{k}", name, f"filled_{k}")
            figures += [*self._without_residue(total, name), filled]
        for k in range(len(self.suspects)):
            own, least, greatest = f"suspect_{k}", f"first_suspect_{k}", f"last_suspect_{k}"
            figures += [Figure(least, F.min(own), F.min(least)), Figure(greatest, F.max(own), F.max(greatest))]
        for k, name in enumerate(self.roles.covariates):
            own, least, greatest = f"covariate_{k}", f"least_{k}", f"greatest_{k}"
            figures += self._combined(own, name, f"given_{k}")
            figures += [Figure(least, F.min(own), F.min(least)), Figure(greatest, F.max(own), F.max(greatest))]
        return Totals.of(self.rows, {"member": member}, figures, cuts, cache)


def read_responses(spark: SparkSession, source: Source, counter: DayCounter, in_traits: list[str]) -> Responses:
    """`in_traits` are the covariates that are found elsewhere."""
    experiment = counter.experiment
    config, window = experiment.config, window_of(experiment, experiment.config.responses)
    table = read_table(
        spark, source, Expect("responses", id_names(config), config.responses), window.keeps if window else None
    )
    return _responses(table, experiment.ids, in_traits, counter)


def read_earlier_responses(spark: SparkSession, source: Source, ids: Ids) -> Responses:
    """From before any experiment. Every row counts, and covariates that the table lacks go unused."""
    table = read_table(spark, source, Expect("responses", id_names(ids.config), ids.config.responses))
    return _responses(table, ids, [name for name in ids.config.estimate.covariates if not table.find(name)], None)


def _responses(table: InputTable, ids: Ids, in_traits: list[str], counter: DayCounter | None) -> Responses:
    config, settings = ids.config, ids.config.responses
    keys, member, checks = member_of(table, ids)
    taken = [name for name in (*id_names(config), settings.time) if name and table.find(name)]
    table, dates = examined(table, taken)
    if settings.names:
        events = read_events(table, taken, config, in_traits)
        roles, values, value_checks, content = events.roles, events.values, events.checks, events.content
        table, is_empty, suspects = replace(table, warnings=(*table.warnings, *events.warnings)), events.is_empty, {}
    else:
        roles = assign_roles(table, taken, dates, config, in_traits)
        values, value_checks = finite_numbers(table, roles.values)
        is_empty, suspects = F.lit(False), suspected_names(table, roles, taken)
        content = [*values, *(table.typed(name)[0] for name in suspects)]
    covariates, covariate_checks = finite_numbers(table, roles.covariates)

    period = InPeriod(table)
    if counter:
        unused_dates = [name for name in dates if name not in (*roles.values, *roles.covariates, settings.values)]
        period = PeriodReader(counter, settings, RowIdentity([member], content)).keep(table, unused_dates)
    elif config.decision and settings.time and table.find(settings.time):
        with suppress(InputError):  # a plan can do without the days
            period = InPeriod(table, day=utc_day(table, settings.time, settings.date_order).column)
    checks = table.checks([*checks, *period.checks, *value_checks, *covariate_checks])
    rows = period.table.frame.select(
        member.alias("member"),
        (F.lit(None).cast("long") if period.day is None else period.day).alias(DAY),
        table.is_row.alias("is_row"),
        table.is_skipped.alias("skipped"),
        any_of([check.failed for check in checks]).alias("fault"),
        is_empty.alias("empty"),
        *(value.alias(f"value_{k}") for k, value in enumerate(values)),
        *(covariate.alias(f"covariate_{k}") for k, covariate in enumerate(covariates)),
        *(F.xxhash64(table.typed(name)[0]).alias(f"suspect_{k}") for k, name in enumerate(suspects)),
    )
    return Responses(period, roles, keys, checks, rows, (settings.values or "") if settings.names else None, suspects)
