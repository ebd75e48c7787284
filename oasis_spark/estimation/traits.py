"""The table of traits: one row for each member, from before the experiment."""

from dataclasses import dataclass

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from oasis_spark.config import TextFormat
from oasis_spark.errors import InputError, Notice, counted
from oasis_spark.estimation.experiment import Experiment
from oasis_spark.estimation.member_rows import finite_numbers, id_names, member_of
from oasis_spark.runtime.cache import Cache
from oasis_spark.tables.reader import Source, read_table
from oasis_spark.tables.samples import first_values, text_columns, with_quoted_numbers
from oasis_spark.tables.sniff import Expect
from oasis_spark.tables.table import any_of


@dataclass(frozen=True)
class Traits:
    label: str
    frame: DataFrame  # member, has_traits, trait_0, trait_1, …
    covariates: list[str]  # those of the settings that it has
    size: int
    warnings: list[Notice]


def read_traits(spark: SparkSession, source: Source, experiment: Experiment, cache: Cache) -> Traits:
    config = experiment.config
    table = read_table(spark, source, Expect("traits", id_names(config), config.traits or TextFormat()))
    keys, member, checks = member_of(table, experiment)
    covariates = [name for name in dict.fromkeys(config.estimate.covariates) if table.find(name)]
    if not table.parsed:
        table = with_quoted_numbers(
            table, first_values(table, text_columns(table, [table.find(name) or name for name in covariates]))
        )
    numbers, number_checks = finite_numbers(table, covariates)
    checks = table.checks(checks + number_checks)

    row = F.when(
        table.is_row,
        F.struct(F.lit(True).alias("has_traits"), *(number.alias(f"trait_{k}") for k, number in enumerate(numbers))),
    )
    merged = cache.keep(
        table.frame.groupBy(member.alias("member")).agg(
            F.min(row).alias("least"),
            F.max(row).alias("most"),
            F.count_if(any_of([check.failed for check in checks])).alias("faults"),
        )
    )
    conflict = F.when(~F.col("least").eqNullSafe(F.col("most")), F.col("member"))
    faults, size, conflicts, example = merged.agg(
        F.sum("faults"), F.count("member"), F.count(conflict), F.min(conflict)
    ).collect()[0]
    if faults:
        raise InputError(*table.diagnose(table.frame, checks, keys))
    if conflicts:
        raise InputError(
            f"{table.label}: rows disagree about the traits of {counted(conflicts, 'member')} (first: member"
            f" {example})."
            " Keep one row for each member."
        )
    warnings = list(table.warnings)
    if not covariates:
        message = (
            f"{table.label}: none of its columns is used. Name those that should remove noise in estimate.covariates."
        )
        warnings.append(Notice("traits_unused", message))
    return Traits(
        table.label, merged.where(F.col("member").isNotNull()).select("member", "least.*"), covariates, size, warnings
    )
