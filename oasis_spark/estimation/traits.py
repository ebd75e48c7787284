"""The table of traits: one row for each member, from before the experiment."""

import re
from dataclasses import dataclass, replace
from typing import Literal

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from oasis_spark import limits
from oasis_spark.cells import NO_ARM
from oasis_spark.config import Config, TraitsFormat
from oasis_spark.errors import InputError, counted
from oasis_spark.estimation.experiment import Experiment
from oasis_spark.estimation.member_rows import finite_numbers, id_names, member_of
from oasis_spark.estimation.roles import examined
from oasis_spark.notices import Notice, warn
from oasis_spark.runtime.cache import Cache
from oasis_spark.tables.reader import Source, read_table
from oasis_spark.tables.samples import first_values, text_columns, with_quoted_numbers
from oasis_spark.tables.sniff import Expect, fold
from oasis_spark.tables.spellings import BROKEN_NUMBER, NO_VALUE, NULL_MARKERS, NUMBER
from oasis_spark.tables.table import Check, InputTable, any_of, not_finite
from oasis_spark.tables.times import utc_day

PRODUCER_SIZE = "producer_size"  # the segment that needs no column
Kind = Literal["text", "number", "date"]


@dataclass(frozen=True)
class Traits:
    label: str
    frame: (
        DataFrame  # member, has_traits, trait_0, trait_1, …, each segment's text_k and number_k, and given_moderator_k
    )
    covariates: list[str]  # those of the settings that it has
    segments: dict[str, Kind]  # likewise
    moderators: dict[str, Kind]
    size: int
    warnings: list[Notice]


@dataclass(frozen=True)
class _SegmentValue:
    kind: Kind
    text: Column  # null where there is none
    number: Column  # to make bands of. A date's is its day
    checks: list[Check]


def _segment_value(table: InputTable, name: str, is_date: bool, date_order: str | None) -> _SegmentValue:
    raw, kind = table.typed(name)
    if isinstance(kind, T.ArrayType | T.MapType | T.StructType):
        raise table.wrong_type(name, "one value for each member, to be a segment or a moderator")
    text = F.trim(raw.cast("string"))
    text = F.when(~text.isin("", *NULL_MARKERS), text)

    def unless_empty(checks: list[Check]) -> list[Check]:
        """Among numbers or dates, NA and the like can only mean that there is none."""
        return [replace(check, failed=check.failed & ~F.lower(text).isin(*NO_VALUE)) for check in checks]

    if is_date:
        day = utc_day(table, name, date_order)
        as_text = F.date_from_unix_date(day.column.cast("int")).cast("string")
        return _SegmentValue("date", as_text, day.column.cast("double"), unless_empty(day.checks))
    if name in table.numbers - table.booleans or isinstance(kind, T.NumericType):
        value = table.number(name)
        number = F.when(~not_finite(value.column), value.column)  # pandas writes an empty cell as NaN
        # 2.0 is the level 2. A longer whole number keeps its own digits.
        whole = F.when((number == F.rint(number)) & (F.abs(number) < 2.0**53), number.cast("long").cast("string"))
        as_text = F.when(number.isNotNull(), F.coalesce(whole, text))
        return _SegmentValue("number", as_text, number, unless_empty(value.checks))
    return _SegmentValue("text", text, F.lit(None).cast("double"), [])


def _without_codes(table: InputTable, mostly_numbers: list[str]) -> InputTable:
    """A cell such as XL among numbers would be a fault in a metric. In a segment, it makes the column text."""
    for name, values in first_values(table, mostly_numbers).items():
        cells = {text.strip() for text in values if text.strip().lower() not in NO_VALUE}
        numbers = {text for text in cells if re.match(NUMBER, text)}
        codes = [text for text in cells - numbers if not re.search(BROKEN_NUMBER, text)]
        if codes:
            table = replace(table, numbers=table.numbers - {name})
        if codes and len(numbers) > limits.LEVELS:
            message = (
                f'{table.label}: column "{name}" has many numbers, and also text such as "{min(codes)}". So each'
                " value is a level of its own."
            )
            table = replace(table, warnings=(*table.warnings, warn("segment_read_as_text", message)))
    return table


def _segment_values(table: InputTable, config: Config) -> tuple[dict[str, _SegmentValue], list[Notice]]:
    """Of the segments and the moderators that the table has, by their names in the settings. Also its warnings."""
    keys = dict.fromkeys(moderator_names(config), "moderators") | dict.fromkeys(segment_names(config), "segments")
    table.require({name: f"Correct estimate.{key}." for name, key in keys.items() if fold(name) != PRODUCER_SIZE})
    found = {name: own for name in keys if (own := table.find(name))}
    table, dates = examined(table, [name for name in table.names if name not in found.values()])
    table = _without_codes(table, [own for own in found.values() if own in table.numbers])
    date_order = config.traits.date_order if config.traits else None
    values = {name: _segment_value(table, own, own in dates, date_order) for name, own in found.items()}
    return values, list(table.warnings)


def segment_names(config: Config) -> list[str]:
    return list({fold(name): name for name in config.estimate.segments or []}.values())


def moderator_names(config: Config) -> list[str]:
    return list({fold(name): name for name in config.estimate.moderators or []}.values())


def read_traits(spark: SparkSession, source: Source, experiment: Experiment, cache: Cache) -> Traits:
    config = experiment.config
    table = read_table(spark, source, Expect("traits", id_names(config), config.traits or TraitsFormat()))
    keys, member, checks = member_of(table, experiment.ids)
    covariates = [name for name in dict.fromkeys(config.estimate.covariates) if table.find(name)]
    if not table.parsed:
        table = with_quoted_numbers(
            table, first_values(table, text_columns(table, [table.find(name) or name for name in covariates]))
        )
    numbers, number_checks = finite_numbers(table, covariates)
    columns = {"has_traits": F.lit(True)} | {f"trait_{k}": number for k, number in enumerate(numbers)}
    values, warnings = _segment_values(table, config)
    segments, moderators = (
        {name: values[name] for name in names if name in values}
        for names in (segment_names(config), moderator_names(config))
    )
    for k, each in enumerate(segments.values()):
        columns |= {f"text_{k}": each.text, f"number_{k}": each.number}
    for k, each in enumerate(moderators.values()):
        columns[f"given_moderator_{k}"] = each.text if each.kind == "text" else each.number
    checks = table.checks(checks + [check for each in values.values() for check in each.checks] + number_checks)

    row = F.when(table.is_row, F.struct(*(column.alias(name) for name, column in columns.items())))
    fault = any_of([check.failed for check in checks])
    rows = table.frame.select(member.alias("member"), row.alias("row"), fault.alias("fault"))
    merged = cache.keep(
        rows.repartition("member")  # or Spark sorts before the shuffle too, to merge rows that seldom repeat
        .groupBy("member")
        .agg(F.min("row").alias("least"), F.max("row").alias("most"), F.count_if("fault").alias("faults"))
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
    if not covariates and not values:
        message = f"{table.label}: none of its columns is used."
        warnings.append(warn("traits_unused", message))
    frame = merged.where(F.col("member").isNotNull()).select("member", "least.*")
    if (arm := experiment.arm_of(F.col("member"))) is not None:
        frame = frame.where(arm != NO_ARM)
    segment_kinds, moderator_kinds = (
        {name: each.kind for name, each in part.items()} for part in (segments, moderators)
    )
    return Traits(table.label, frame, covariates, segment_kinds, moderator_kinds, size, warnings)
