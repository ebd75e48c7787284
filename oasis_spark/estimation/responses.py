"""The table of responses, and how each member's rows combine."""

import datetime as dt
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import BooleanType

from oasis_spark.estimation.experiment import Experiment
from oasis_spark.estimation.member_rows import Ids, finite_numbers, id_names, member_of
from oasis_spark.estimation.period import InPeriod, keep_period, window_of
from oasis_spark.estimation.roles import Roles, assign_roles, examined
from oasis_spark.estimation.totals import DAY, Figure, Totals
from oasis_spark.runtime.cache import Cache
from oasis_spark.tables.reader import Source, read_table
from oasis_spark.tables.sniff import Expect
from oasis_spark.tables.table import Check, InputTable, any_of

_COMBINE = {"sum": F.sum, "max": F.max, "mean": F.avg}


@dataclass(frozen=True)
class Responses:
    period: InPeriod
    roles: Roles
    keys: list[str]
    checks: list[Check]
    rows: DataFrame  # member (null for a line that is no row), day, is_row, skipped, fault, value_0, …, covariate_0, …

    @property
    def table(self) -> InputTable:
        return self.period.table

    def faults(self) -> list[str]:
        """This takes a pass over the table."""
        return self.table.diagnose(self.table.frame, self.checks, self.keys)

    def is_boolean(self, name: str) -> bool:
        return name in self.table.booleans or isinstance(self.table.typed(name)[1], BooleanType)

    def _combined(self, column: str, name: str, count: str) -> list[Figure]:
        how = self.roles.aggregates.get(name, "sum")
        mean = F.try_divide(F.sum(F.col(column) * F.col(count)), F.sum(count))
        merged = mean if how == "mean" else _COMBINE[how](column)
        return [Figure(column, _COMBINE[how](column), merged), Figure.summed(count, F.count(column))]

    def by_member(self, member: Column, cuts: list[dt.date], cache: Cache) -> Totals:
        """A covariate also has its least and greatest, to show whether it repeats."""
        figures = [Figure.summed(name, F.count_if(name)) for name in ("is_row", "skipped", "fault")]
        for k, name in enumerate(self.roles.values):
            figures += self._combined(f"value_{k}", name, f"filled_{k}")
        for k, name in enumerate(self.roles.covariates):
            own, least, greatest = f"covariate_{k}", f"least_{k}", f"greatest_{k}"
            figures += self._combined(own, name, f"given_{k}")
            figures += [Figure(least, F.min(own), F.min(least)), Figure(greatest, F.max(own), F.max(greatest))]
        return Totals.of(self.rows, {"member": member}, figures, cuts, cache)


def read_responses(spark: SparkSession, source: Source, experiment: Experiment, in_traits: list[str]) -> Responses:
    """`in_traits` are the covariates that are found elsewhere."""
    config, window = experiment.config, window_of(experiment, experiment.config.responses)
    table = read_table(
        spark, source, Expect("responses", id_names(config), config.responses), window.keeps if window else None
    )
    return _responses(table, experiment.ids, in_traits, experiment)


def read_earlier_responses(spark: SparkSession, source: Source, ids: Ids) -> Responses:
    """From before any experiment. Every row counts, and covariates that the table lacks go unused."""
    table = read_table(spark, source, Expect("responses", id_names(ids.config), ids.config.responses))
    return _responses(table, ids, [name for name in ids.config.estimate.covariates if not table.find(name)], None)


def _responses(table: InputTable, ids: Ids, in_traits: list[str], experiment: Experiment | None) -> Responses:
    config = ids.config
    keys, member, checks = member_of(table, ids)
    taken = [name for name in (*id_names(config), config.responses.time) if name and table.find(name)]
    table, dates = examined(table, taken)
    roles = assign_roles(table, taken, dates, config, in_traits)
    unused_dates = [name for name in dates if name not in (*roles.values, *roles.covariates)]
    period = InPeriod(table, [], None, None, [])
    if experiment:
        period = keep_period(table, unused_dates, config.responses, experiment)

    numbers, number_checks = finite_numbers(table, [*roles.values, *roles.covariates])
    names = [f"value_{k}" for k in range(len(roles.values))] + [f"covariate_{k}" for k in range(len(roles.covariates))]
    checks = table.checks([*checks, *period.checks, *number_checks])
    rows = period.table.frame.select(
        member.alias("member"),
        (F.lit(None).cast("long") if period.day is None else period.day).alias(DAY),
        table.is_row.alias("is_row"),
        table.is_skipped.alias("skipped"),
        any_of([check.failed for check in checks]).alias("fault"),
        *(number.alias(name) for name, number in zip(names, numbers, strict=True)),
    )
    return Responses(period, roles, keys, checks, rows)
