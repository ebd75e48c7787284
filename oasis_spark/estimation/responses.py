"""The table of responses: which columns are metrics, and one row for each member."""

from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from oasis_spark import limits
from oasis_spark.config import Config
from oasis_spark.design.ids import member_text, side_check
from oasis_spark.errors import InputError
from oasis_spark.inference.plan import Metric
from oasis_spark.tables.reader import Source, read_table
from oasis_spark.tables.sniff import Expect, fold
from oasis_spark.tables.table import Check, InputTable, any_of, not_finite

SIDES = ("producer", "consumer")


@dataclass(frozen=True)
class Responses:
    table: InputTable
    keys: list[str]
    checks: list[Check]
    rows: DataFrame  # member (null for a line that is no row), is_row, skipped, fault, and n_0, n_1, …
    values: list[str]  # the first of the numbers
    covariates: list[str]  # the others
    metrics: list[Metric]
    ignored: list[str]  # columns that hold no numbers

    def faults(self) -> list[str]:
        """This takes a pass over the table."""
        return self.table.diagnose(self.table.frame, self.checks, self.keys)


def _member(table: InputTable, config: Config) -> tuple[list[str], Column, list[Check]]:
    sides = [side for side in SIDES if table.find(side)]
    if config.edges.bipartite and sides and not table.find("member"):
        ids = {side: table.id(side, required=len(sides) == 1) for side in sides}
        texts = [member_text(config, value.column, side) for side, value in ids.items()]
        checks = [check for value in ids.values() for check in value.checks]
        if len(sides) == 2:
            problem = 'both or neither of "producer" and "consumer" is filled in'
            checks.append(Check(texts[0].isNull() == texts[1].isNull(), problem, "Each row must be one member's."))
        return sides, F.coalesce(*texts), checks
    table.require({"member": "A table of responses needs it."})
    member = table.id("member")
    text = member.column.cast("string")
    return ["member"], text, member.checks + side_check(config, text)


def read_responses(spark: SparkSession, source: Source, config: Config) -> Responses:
    settings = config.estimate
    ids = ("member", *SIDES) if config.edges.bipartite else ("member",)
    table = read_table(spark, source, Expect("responses", ids, config.responses))
    keys, member, checks = _member(table, config)
    in_ratios = [name for pair in settings.ratios.values() for name in pair]
    listed = {"metrics": settings.metrics or [], "covariates": settings.covariates, "ratios": in_ratios}
    table.require({name: f"Correct estimate.{key}." for key, names in listed.items() for name in names})

    def own(names: list[str]) -> list[str]:
        return list(dict.fromkeys(table.find(name) or name for name in names))

    covariates, ignored = own(settings.covariates), []
    if settings.metrics is None:
        for name in table.repeated:
            table.find(name)  # refuses a repeated name
        others = [
            name for name in table.names if fold(name) not in {*ids, *table.partitions} and name not in covariates
        ]
        plain = [name for name in others if table.is_numeric(name)]
        ignored = [name for name in others if name not in plain]
    else:
        plain = own(settings.metrics)
    values = own([*plain, *in_ratios])
    if both := [name for name in values if name in covariates] + [name for name in settings.ratios if name in plain]:
        raise InputError(
            f'"{both[0]}" is a metric, and is also in estimate.covariates or estimate.ratios. Give it one role.'
        )
    if not values:
        raise InputError(
            f"{table.label}: has no numeric column to use as a metric (it has: {', '.join(table.names[:20])})."
        )
    if len(values) > limits.METRICS:
        raise InputError(
            f"{table.label}: has {len(values)} metrics, and the limit is {limits.METRICS}. List fewer in"
            " estimate.metrics."
        )
    metrics = [Metric(name, values.index(name)) for name in plain]
    metrics += [
        Metric(name, *(values.index(own([part])[0]) for part in pair)) for name, pair in settings.ratios.items()
    ]

    numbers = {name: table.number(name) for name in [*values, *covariates]}
    for name, number in numbers.items():
        cure = "Give a finite number, or leave the cell empty to count it as 0."
        checks += [
            *number.checks,
            Check(not_finite(number.column), f'column "{name}" is NaN or infinite', cure, number.column),
        ]
    checks = table.checks(checks)
    rows = table.frame.select(
        member.alias("member"),
        table.is_row.alias("is_row"),
        table.is_skipped.alias("skipped"),
        any_of([check.failed for check in checks]).alias("fault"),
        *(number.column.alias(f"n_{k}") for k, number in enumerate(numbers.values())),
    )
    return Responses(table, keys, checks, rows, values, covariates, metrics, ignored)
