"""The table of feedback: what each edge really delivered."""

import datetime as dt
from dataclasses import dataclass, replace

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from oasis_spark.cells import NO_ARM
from oasis_spark.design.ids import member_text
from oasis_spark.errors import InputError
from oasis_spark.estimation.experiment import Experiment
from oasis_spark.estimation.member_rows import SIDES
from oasis_spark.estimation.period import InPeriod, keep_period, window_of
from oasis_spark.estimation.roles import examined
from oasis_spark.estimation.totals import DAY, Figure, Totals
from oasis_spark.runtime.cache import Cache
from oasis_spark.runtime.driver import broadcast_if_small
from oasis_spark.tables.reader import Source, read_table
from oasis_spark.tables.samples import text_columns
from oasis_spark.tables.sniff import Expect
from oasis_spark.tables.table import amount_checks, any_of


@dataclass(frozen=True)
class Feedback:
    """Summed for each pair whose producer is in an arm, whether or not a design has that pair."""

    pairs: DataFrame  # producer, consumer, producer_arm, within (the consumer shares that arm), feedback, rows
    totals: Totals
    period: InPeriod
    rows_read: int
    lines_skipped: int
    self_loops: int
    empty_cells: int

    @property
    def positive(self) -> DataFrame:
        return self.pairs.where(F.col("feedback") > 0)

    def through(self, day: dt.date, cache: Cache) -> "Feedback":
        return replace(self, pairs=cache.keep(_pairs(self.totals.through(day)))) if self.period.is_dated else self


def read_feedback(
    spark: SparkSession, source: Source, experiment: Experiment, cuts: list[dt.date], cache: Cache
) -> Feedback:
    """`cuts` are the earlier days that it will be wanted through."""
    config, window = experiment.config, window_of(experiment, experiment.config.feedback)
    table = read_table(spark, source, Expect("feedback", SIDES, config.feedback), window.keeps if window else None)
    table.require(dict.fromkeys((*SIDES, "feedback"), "A table of feedback needs it."))
    # Only a column of text can hide true and false, and only the other columns can be dates.
    plain = table.parsed or not text_columns(table, [table.find("feedback") or ""])
    table, dates = examined(table, [*SIDES, *(["feedback"] if plain else []), *([window.time] if window else [])])
    period = keep_period(table, [name for name in dates if name != table.find("feedback")], config.feedback, experiment)
    table = period.table
    ends, amount = {side: experiment.ids.text(table, side) for side in SIDES}, table.number("feedback")
    checks = [check for value in (*ends.values(), amount) for check in value.checks] + period.checks
    checks = table.checks(checks + amount_checks(amount.column, 'column "feedback"', "Amounts of feedback"))
    rows = table.frame.select(
        *(end.column.alias(side) for side, end in ends.items()),
        amount.column.alias("feedback"),
        *([] if period.day is None else [period.day.alias(DAY)]),
        table.is_row.alias("is_row"),
        table.is_skipped.alias("skipped"),
        any_of([check.failed for check in checks]).alias("fault"),
    )
    for side in ends:
        member = member_text(config, F.col(side), side)
        arm = experiment.arm_of(member)
        if arm is None:
            arms = broadcast_if_small(experiment.everyone_in_arms(), sum(experiment.arm_sizes))
            rows, arm = (
                rows.join(arms, member == arms["member"], "left").drop("member"),
                F.coalesce("arm", F.lit(NO_ARM)),
            )
        rows = rows.withColumn(f"{side}_arm", arm).drop("arm")

    loop = F.lit(not config.edges.bipartite) & (F.col("producer") == F.col("consumer"))
    used = (F.col("producer_arm") != NO_ARM) & ~loop
    within = F.coalesce(used & (F.col("producer_arm") == F.col("consumer_arm")), F.lit(False))
    tallies = {
        "faults": F.col("fault"),
        "rows_read": F.col("is_row"),
        "lines_skipped": F.col("skipped"),
        "self_loops": loop,
        "empty_cells": F.col("is_row") & F.col("feedback").isNull(),
    }
    keys = {name: F.when(used, F.col(name)) for name in ("producer", "consumer", "producer_arm")} | {"within": within}
    figures = [Figure.summed("feedback", F.coalesce(F.sum("feedback"), F.lit(0.0)))]
    figures += [Figure.summed(name, F.count_if(condition)) for name, condition in tallies.items()]
    totals = Totals.of(rows, keys, figures, cuts if period.is_dated else [], cache)
    summed = cache.keep(totals.through(None))
    counts = summed.agg(*(F.coalesce(F.sum(name), F.lit(0)).alias(name) for name in tallies)).collect()[0].asDict()
    if counts.pop("faults"):
        raise InputError(*table.diagnose(table.frame, checks, list(ends)))
    return Feedback(_pairs(summed), totals, period, **counts)


def _pairs(summed: DataFrame) -> DataFrame:
    columns = ("producer", "consumer", "producer_arm", "within", "feedback", F.col("rows_read").alias("rows"))
    return summed.where(F.col("producer").isNotNull()).select(*columns)
