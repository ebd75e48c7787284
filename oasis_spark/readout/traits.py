"""The tables of traits: one row for each member, from before the experiment."""

import re
from dataclasses import dataclass, replace
from functools import reduce
from typing import Literal

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from oasis_spark.common import limits
from oasis_spark.common.words import fold
from oasis_spark.config import Config
from oasis_spark.errors import InputError, counted, some
from oasis_spark.groups.cells import NO_ARM
from oasis_spark.notices import Notice, warn
from oasis_spark.readout.experiment import Experiment
from oasis_spark.readout.member_ids import MemberColumn, finite_numbers, id_names, members_of
from oasis_spark.readout.metrics import examined
from oasis_spark.runtime.failures import require_all_read
from oasis_spark.runtime.memory import Cache
from oasis_spark.tables.named import in_traits
from oasis_spark.tables.reader import Source, read_tables
from oasis_spark.tables.spellings import BROKEN_NUMBER, NO_VALUE, NULL_MARKERS, NUMBER
from oasis_spark.tables.table import (
    Check,
    InputTable,
    any_of,
    first_values,
    not_finite,
    text_columns,
    with_quoted_numbers,
)
from oasis_spark.tables.text.sniff import Expect
from oasis_spark.tables.times import utc_day

PRODUCER_SIZE = "producer_size"  # the segment that needs no column
Kind = Literal["text", "number", "date"]


@dataclass(frozen=True)
class Traits:
    label: str
    frame: DataFrame  # member, has_traits, each trait_k, each segment's text_k and number_k, and given_moderator_k
    covariates: list[str]  # those of the settings that it has
    segments: dict[str, Kind]  # likewise
    moderators: dict[str, Kind]
    size: int
    rows_read: int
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
        """Excuse the cells that spell nothing from these checks.

        Among numbers or dates, NA and the like can only mean that there is none.
        """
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
    """Find the columns of numbers that also hold codes, and take them for text.

    A cell such as XL among numbers would be a fault in a metric. In a segment, it makes the column text.
    """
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
    """Return the values of the segments and the moderators that the table has, and its warnings.

    The keys are their names in the settings.
    """
    found = {name: own for name in (*moderator_names(config), *segment_names(config)) if (own := table.find(name))}
    table, dates = examined(table, [name for name in table.names if name not in found.values()])
    table = _without_codes(table, [own for own in found.values() if own in table.numbers])
    values = {name: _segment_value(table, own, own in dates, config.traits.date_order) for name, own in found.items()}
    return values, list(table.warnings)


def segment_names(config: Config) -> list[str]:
    return list({fold(name): name for name in config.estimate.segments}.values())


def moderator_names(config: Config) -> list[str]:
    return list({fold(name): name for name in config.estimate.moderators}.values())


@dataclass(frozen=True)
class _TraitTable:
    label: str
    frame: DataFrame  # member, and those of the columns of `Traits.frame` that the table has
    kinds: dict[str, Kind]  # of its segments and moderators
    names: dict[str, str]  # for each column of the frame, the trait that it is from
    size: int
    rows_read: int
    warnings: list[Notice]


def _read_rows(
    table: InputTable, whose: MemberColumn, listed: dict[str, list[str]], config: Config, cache: Cache
) -> _TraitTable:
    """Read one table of traits.

    `listed` are the covariates, segments and moderators of all the tables, by which columns are numbered.
    """
    covariates = [name for name in listed["covariates"] if table.find(name)]
    if not table.parsed:
        table = with_quoted_numbers(
            table, first_values(table, text_columns(table, [table.find(name) or name for name in covariates]))
        )
    numbers, number_checks = finite_numbers(table, covariates)
    columns = {
        f"trait_{listed['covariates'].index(name)}": (name, number)
        for name, number in zip(covariates, numbers, strict=True)
    }
    values, warnings = _segment_values(table, config)
    for name, each in values.items():
        if name in listed["segments"]:
            k = listed["segments"].index(name)
            columns |= {f"text_{k}": (name, each.text), f"number_{k}": (name, each.number)}
        if name in listed["moderators"]:
            k = listed["moderators"].index(name)
            columns[f"given_moderator_{k}"] = name, each.text if each.kind == "text" else each.number
    checks = table.checks(whose.checks + [check for each in values.values() for check in each.checks] + number_checks)

    fields = [F.lit(True).alias("has_traits"), *(column.alias(name) for name, (_, column) in columns.items())]
    row, fault = F.when(table.is_row, F.struct(*fields)), any_of([check.failed for check in checks])
    rows = table.frame.select(whose.member.alias("member"), row.alias("row"), fault.alias("fault"))
    merged = cache.persist(
        rows.repartition("member")  # or Spark sorts before the shuffle too, to merge rows that seldom repeat
        .groupBy("member")
        .agg(
            F.min("row").alias("least"),
            F.max("row").alias("most"),
            F.count_if("fault").alias("faults"),
            F.count("row").alias("rows"),
        )
    )
    conflict = F.when(~F.col("least").eqNullSafe(F.col("most")), F.col("member"))
    read, faults, size, conflicts, example = merged.agg(
        F.sum("rows"), F.sum("faults"), F.count("member"), F.count(conflict), F.min(conflict)
    ).collect()[0]
    require_all_read(table.label, read or 0, table.rows)
    if faults:
        raise InputError(*table.diagnose(table.frame, checks, whose.keys))
    if conflicts:
        raise InputError(
            f"{table.label}: rows disagree about the traits of {counted(conflicts, 'member')} (first: member"
            f" {example}). Keep one row for each member."
        )
    if not columns:
        warnings.append(warn("traits_unused", f"{table.label}: none of its columns is used."))
    frame = merged.where(F.col("member").isNotNull()).select("member", "least.*")
    kinds, names = {name: each.kind for name, each in values.items()}, {k: name for k, (name, _) in columns.items()}
    return _TraitTable(table.label, frame, kinds, names, size, read or 0, warnings)


def _joined(tables: list[_TraitTable], experiment: Experiment, cache: Cache) -> tuple[DataFrame, int]:
    """Join the tables into one row for each member, and count the members.

    Tables may share a trait if they agree on it.
    """
    if len(tables) == 1:
        return tables[0].frame, tables[0].size
    for each in tables:
        if each.names and not each.frame.join(experiment.runs[0].members, "member", "left_semi").take(1):
            raise InputError(f"{each.label}: shares no id with the design's members. Check that both use the same ids.")
    names = {column: name for each in tables for column, name in each.names.items()}
    rows = reduce(lambda one, other: one.unionByName(other, True), (each.frame for each in tables))
    clash = F.coalesce(*(F.when(F.min(column) != F.max(column), name) for column, name in names.items()), F.lit(None))
    joined = cache.persist(
        rows.groupBy("member").agg(
            *(F.min(column).alias(column) for column in ("has_traits", *names)), clash.cast("string").alias("clash")
        )
    )
    example = F.min(F.when(F.col("clash").isNotNull(), F.struct("member", "clash")))
    size, clashes, first = joined.agg(F.count("*"), F.count("clash"), example).collect()[0]
    if clashes:
        raise InputError(
            f"{some([each.label for each in tables])}: they disagree about the traits of {counted(clashes, 'member')}"
            f' (first: "{first.clash}" of member {first.member}). Keep that column in one table.'
        )
    return joined.drop("clash"), size


def _kinds(tables: list[_TraitTable], names: list[str]) -> dict[str, Kind]:
    kinds = {}
    for name in names:
        found = {each.kinds[name]: each.label for each in tables if name in each.kinds}
        if len(found) > 1:
            listed = " and ".join(f"{kind} in {label}" for kind, label in found.items())
            raise InputError(f'The trait "{name}" is {listed}. Export it in one form.')
        kinds[name] = next(iter(found))
    return kinds


def read_traits(
    spark: SparkSession, sources: list[Source], experiment: Experiment, built_in: list[str], cache: Cache
) -> Traits:
    """Read and join the tables of traits. The segments that are `built_in` need no column."""
    config, settings = experiment.config, experiment.config.traits
    ids = id_names(config, settings)
    tables = read_tables(spark, sources, Expect("traits", ids, settings, named=in_traits(config, ids)))
    whose = members_of(tables, experiment.ids, settings)
    named = {
        "covariates": list(dict.fromkeys(config.estimate.covariates)),
        "segments": segment_names(config),
        "moderators": moderator_names(config),
    }
    listed = {key: [name for name in names if any(each.find(name) for each in tables)] for key, names in named.items()}
    absent = {
        name: f"Correct estimate.{key}."
        for key in ("moderators", "segments")
        for name in named[key]
        if name not in listed[key] and fold(name) not in built_in
    }
    if absent:
        raise InputError(*(problem for each in tables for problem in each.missing(absent)))
    for table, own in zip(tables, whose, strict=True):
        in_arrays = [name for names in listed.values() for name in names if fold(name) in table.in_arrays]
        if in_arrays and table.is_repeated(own.keys[0]):
            raise InputError(
                f'{table.label}: "{in_arrays[0]}" is in an array. A trait must have one value for each member.'
            )

    read = [_read_rows(table, own, listed, config, cache) for table, own in zip(tables, whose, strict=True)]
    segments, moderators = _kinds(read, listed["segments"]), _kinds(read, listed["moderators"])
    frame, size = _joined(read, experiment, cache)
    if (arm := experiment.arm_of(F.col("member"))) is not None:
        frame = frame.where(arm != NO_ARM)
    label, warnings = some([each.label for each in read]), [warning for each in read for warning in each.warnings]
    return Traits(
        label, frame, listed["covariates"], segments, moderators, size, sum(each.rows_read for each in read), warnings
    )
