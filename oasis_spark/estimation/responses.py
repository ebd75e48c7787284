"""The table of responses, and how each member's rows combine."""

from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import BooleanType

from oasis_spark.estimation.experiment import Experiment
from oasis_spark.estimation.member_rows import finite_numbers, id_names, member_of
from oasis_spark.estimation.period import InPeriod, keep_period, window_of
from oasis_spark.estimation.roles import Roles, assign_roles, examined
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
    rows: DataFrame  # member (null for a line that is no row), is_row, skipped, fault, value_0, …, covariate_0, …

    @property
    def table(self) -> InputTable:
        return self.period.table

    def faults(self) -> list[str]:
        """This takes a pass over the table."""
        return self.table.diagnose(self.table.frame, self.checks, self.keys)

    def is_boolean(self, name: str) -> bool:
        return name in self.table.booleans or isinstance(self.table.typed(name)[1], BooleanType)

    def by_member(self) -> list[Column]:
        """Aggregates over a member's rows. A covariate also has its least and greatest, to show whether it repeats."""
        roles, columns = self.roles, [F.count_if(name).alias(name) for name in ("is_row", "skipped", "fault")]
        for k, name in enumerate(roles.values):
            combined = _COMBINE[roles.aggregates.get(name, "sum")](f"value_{k}")
            columns += [combined.alias(f"value_{k}"), F.count(f"value_{k}").alias(f"filled_{k}")]
        for k, name in enumerate(roles.covariates):
            own = f"covariate_{k}"
            columns += [_COMBINE[roles.aggregates.get(name, "sum")](own).alias(own)]
            columns += [F.min(own).alias(f"least_{k}"), F.max(own).alias(f"greatest_{k}")]
        return columns


def read_responses(spark: SparkSession, source: Source, experiment: Experiment, in_traits: list[str]) -> Responses:
    """`in_traits` are the covariates that are found elsewhere."""
    config, window = experiment.config, window_of(experiment, experiment.config.responses)
    table = read_table(
        spark, source, Expect("responses", id_names(config), config.responses), window.keeps if window else None
    )
    keys, member, checks = member_of(table, experiment)
    taken = [*(name for name in id_names(config) if table.find(name)), *([window.time] if window else [])]
    table, dates = examined(table, taken)
    roles = assign_roles(table, taken, dates, config, in_traits)
    unused_dates = [name for name in dates if name not in (*roles.values, *roles.covariates)]
    period = keep_period(table, unused_dates, config.responses, experiment)

    numbers, number_checks = finite_numbers(table, [*roles.values, *roles.covariates])
    names = [f"value_{k}" for k in range(len(roles.values))] + [f"covariate_{k}" for k in range(len(roles.covariates))]
    checks = table.checks([*checks, *period.checks, *number_checks])
    rows = period.table.frame.select(
        member.alias("member"),
        table.is_row.alias("is_row"),
        table.is_skipped.alias("skipped"),
        any_of([check.failed for check in checks]).alias("fault"),
        *(number.alias(name) for name, number in zip(names, numbers, strict=True)),
    )
    return Responses(period, roles, keys, checks, rows)
