"""The tables of responses as one, and how each member's rows combine."""

import datetime as dt
import math
from dataclasses import dataclass

import numpy as np
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from oasis_spark.common import progress
from oasis_spark.common.names import fold
from oasis_spark.config import Config
from oasis_spark.errors import InputError, counted, some
from oasis_spark.groups.hashing import hashed
from oasis_spark.readout.inputs.ledger.counter import RowCounter
from oasis_spark.readout.inputs.ledger.period import InPeriod, together, window_of
from oasis_spark.readout.inputs.member_rows import IdSpelling, id_names
from oasis_spark.readout.inputs.responses.roles import Roles, join_roles
from oasis_spark.readout.inputs.responses.tables import ResponseTable, read_columns, with_days, within_experiment
from oasis_spark.readout.tasks.responses import Combining
from oasis_spark.runtime.cache import Cache
from oasis_spark.runtime.failures import require_all_read
from oasis_spark.runtime.shards.gathering import Scanned
from oasis_spark.tables.reader import Source, read_tables
from oasis_spark.tables.table import any_of
from oasis_spark.tables.text.sniff import Expect
from oasis_spark.tables.times import day_number
from oasis_spark.tables.union import stacked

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

    def stretch(self, day: dt.date | None) -> int:
        """The last one through a cut, or with None through all the rows."""
        return len(self.cuts) if day is None else self.cuts.index(day)

    @property
    def rows_read(self) -> list[int]:
        """From each table."""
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
        """This takes a pass over each table."""
        return [problem for each in self.tables for problem in each.faults()]

    def tables_with(self, name: str) -> list[int]:
        """The numbers of those that have these values, or this covariate."""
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
        """Reads the tables, and refuses their faults. Rows that are not wanted are only counted.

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
    return Expect("responses", id_names(config, config.responses), config.responses)


def read_responses(spark: SparkSession, sources: list[Source], counter: RowCounter, in_traits: list[str]) -> Responses:
    """`in_traits` are the covariates that are found elsewhere."""
    experiment = counter.experiment
    config, window = experiment.config, window_of(experiment, experiment.config.responses)
    found = read_tables(spark, sources, _expect(config), window.keeps if window else None)
    tables, roles = _in_use(read_columns(found, experiment.ids, in_traits), config)
    return _joined(within_experiment(tables, counter), roles)


def read_earlier_responses(spark: SparkSession, sources: list[Source], ids: IdSpelling) -> Responses:
    """From before any experiment. Every row counts, and covariates that the tables lack go unused."""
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
    responses = Responses(tables, roles, suspects, stacked(frames))
    _require_one_source(responses)
    return responses


def _require_one_source(responses: Responses) -> None:
    """Tables may share a metric if they hold other members or other days. Otherwise it would be counted twice."""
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
