"""The ranker's own log, with each row beside what the design asks for."""

import datetime as dt
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from oasis_spark.common.folders import PRODUCER_BOOSTS
from oasis_spark.common.words import fold
from oasis_spark.config import Config, ServedFormat
from oasis_spark.errors import InputError, some
from oasis_spark.experiment.runs import Run
from oasis_spark.groups.cells import POOL, REST
from oasis_spark.groups.columns import SIDES, cell_of, hashed_cell, member_text, served_arm_index
from oasis_spark.readout.member_ids import IdSpelling
from oasis_spark.readout.metrics import examined
from oasis_spark.tables.reader import Source, expect_pairs, pair_columns, read_table
from oasis_spark.tables.table import Check, InputTable, amount_checks, any_of
from oasis_spark.tables.times import DAY_MINUTES, day_number, utc_minute
from oasis_spark.tables.union import union_all
from oasis_spark.tables.window import Window

# ----------------------------------------------------------------------------------------------------------------------
# The ranker's own log: which arm's scores it used for a pair, and what it multiplied them by.


@dataclass(frozen=True)
class Served:
    table: InputTable
    keys: list[str]
    checks: list[Check]
    rows: DataFrame  # producer, consumer, arm, boost, minute (since 1970, or null with no time), is_wanted, fault

    def faults(self) -> list[str]:
        return self.table.diagnose(self.table.frame, self.checks, self.keys)


def _time_column(
    table: InputTable, settings: ServedFormat, config: Config, used: list[str], needed: bool
) -> str | None:
    if settings.time:
        table.require({settings.time: "Set served.time to the right column."})
        return settings.time
    dates = examined(table, used)[1]
    finer = [name for name in dates if fold(name) not in table.partitions and table.typed(name)[1] != T.DateType()]
    choices = finer or dates
    named = [name for name in choices if fold(name) in ("time", fold(config.edges.time or "time"))]
    if len(named or choices) == 1:
        return (named or choices)[0]
    if needed:
        raise InputError(
            f"{table.label}: has {f'several times ({some(choices)})' if choices else 'no time'}, and each row must be"
            " held against the run that was in force for it. Name the column in served.time, or give one run's folder"
            " as --design."
        )
    return None


def read_served(
    spark: SparkSession, source: Source, ids: IdSpelling, since: dt.datetime | None, needs_time: bool
) -> Served:
    config, settings = ids.config, ids.config.served
    first = day_number(since.date()) if since else None
    window = None if first is None else Window(first, day_number(dt.date.max), settings.time or "time", None)
    table = read_table(spark, source, expect_pairs("served", settings, config), window.keeps if window else None)
    keys, cures = pair_columns(table, settings, config)
    table.require(
        cures
        | {settings.arm: "Name the column of the arm whose scores were used in served.arm."}
        | {settings.boost: "Name the column of the factor that was applied in served.boost."}
    )
    ends = [ids.text(table, key) for key in keys]
    arm, boost = table.id(settings.arm, required=False).column.cast("string"), table.number(settings.boost)
    unreadable = any_of([check.failed for check in boost.checks])
    checks = [
        *(check for end in ends for check in end.checks),
        Check(arm.isNull(), f'column "{settings.arm}" is empty', "Outside the arms, log the control's name."),
        *boost.checks,
        Check(boost.column.isNull() & ~unreadable, f'column "{settings.boost}" is empty', "For no factor, log 1."),
        *amount_checks(boost.column, f'column "{settings.boost}"', "Factors"),
    ]
    minute: Column = F.lit(None).cast("long")
    is_wanted = F.lit(True)
    if time := _time_column(table, settings, config, [*keys, settings.arm, settings.boost], needs_time or bool(since)):
        found = utc_minute(table, time, settings.date_order)
        minute, checks = found.column, checks + found.checks
    if since and first is not None:
        is_wanted = F.coalesce(minute >= first * DAY_MINUTES + 60 * since.hour + since.minute, F.lit(True))
    checks = table.checks([Check(is_wanted & each.failed, each.problem, each.cure, each.value) for each in checks])
    rows = table.frame.where(~table.is_skipped).select(
        *(end.column.alias(side) for side, end in zip(SIDES, ends, strict=True)),
        *(F.trim(arm).alias("arm"), boost.column.alias("boost"), minute.alias("minute"), is_wanted.alias("is_wanted")),
        any_of([check.failed for check in checks]).alias("fault"),
    )
    return Served(table, keys, checks, rows)


# ----------------------------------------------------------------------------------------------------------------------
# Each served row beside what the design asks for, and beside what each likely mistake would have given.

# A float has seven digits, and a factor is often printed with six.
_RELATIVE, _ABSOLUTE = 1e-5, 1e-6
_ROUNDED = 0.006  # as two decimals, or half precision, would leave a factor
# Given, so that Spark need not start a job to learn each run's. A column that a table lacks is empty.
_BOOSTS = "producer string, consumer string, boost double"
_MEMBERS = "member string, group string, arm string, cluster string, in_pool boolean"


def _is_close(logged: Column, designed: Column) -> Column:
    return F.abs(logged - designed) <= _RELATIVE * designed + _ABSOLUTE


def _listed_cells(run: Run, config: Config) -> Column:
    if not run.manifest.assignment.table:
        return hashed_cell(config, F.col("cluster"))
    cell = cell_of(config, F.col("group"), F.col("arm"))
    return F.when(F.col("in_pool"), POOL).otherwise(cell)


def _by_run(served: DataFrame, tables: list[DataFrame], keys: list[str], name: str, kind: str) -> DataFrame:
    """Return, for the keys that were served, a map from each run's number to the `value` that its table has."""
    wanted = served.select(*keys).distinct()
    if not tables:
        return wanted.limit(0).withColumn(name, F.lit(None).cast(f"map<int, {kind}>"))
    # Spark would plan a semi join once for each run, which for a year of runs never ends.
    found = union_all(tables).join(wanted, keys, "inner")
    entries = F.collect_list(F.struct(F.col("run").cast("int"), "value"))
    return found.groupBy(*keys).agg(F.map_from_entries(entries).alias(name))


@dataclass(frozen=True)
class Designed:
    """What the runs ask for, as columns of the rows that `joined` gives. Runs go by their place in the list."""

    runs: list[Run]
    starts: list[int]  # the minute from which each could be served
    config: Config

    def joined(self, spark: SparkSession, rows: DataFrame) -> DataFrame:
        pairs, producers, members = [], [], []
        for number, run in enumerate(self.runs):
            # As a number, the run would be written into the code that Spark compiles, and each would need its own.
            run_number, boost = F.lit(str(number)).alias("run"), F.col("boost").alias("value")
            pairs.append(run.table(spark, "boosts", _BOOSTS).select("producer", "consumer", run_number, boost))
            if PRODUCER_BOOSTS in run.table_names:
                producers.append(run.table(spark, PRODUCER_BOOSTS, _BOOSTS).select("producer", run_number, boost))
            if not run.manifest.assignment.by_member_hash:
                cell = _listed_cells(run, self.config).alias("value")
                members.append(run.table(spark, "members", _MEMBERS).select("member", run_number, cell))
        rows = served = rows.withColumn("member", member_text(self.config, F.col("consumer"), "consumer"))
        for tables, keys, name, kind in (
            (pairs, ["producer", "consumer"], "pair_boosts", "double"),
            (producers, ["producer"], "producer_boosts", "double"),
            (members, ["member"], "cells", "int"),
        ):
            rows = rows.join(_by_run(served, tables, keys, name, kind), keys, "left")
        return rows.withColumn("hashed_cell", hashed_cell(self.config, F.col("member")))

    def in_force(self, minute: Column) -> Column:
        """Return the number of the run that was in force at this minute, or -1 before the first run."""
        return F.size(F.filter(self._starts(), lambda start: start <= minute)) - 1

    def minutes_into(self, run: Column) -> Column:
        return F.col("minute") - F.get(self._starts(), run)

    def _starts(self) -> Column:
        return F.array(*map(F.lit, self.starts))

    def cell(self, run: Column) -> Column:
        has_groups = F.get(F.array(*(F.lit(each.manifest.assignment.table) for each in self.runs)), run)
        return F.coalesce(F.try_element_at("cells", run), F.when(has_groups, REST).otherwise(F.col("hashed_cell")))

    def listed_factor(self, run: Column) -> Column:
        """Return the factor that the run lists for a row, whether or not its consumer is in the pool."""
        return F.coalesce(F.try_element_at("pair_boosts", run), F.try_element_at("producer_boosts", run), F.lit(1.0))

    def factor(self, run: Column) -> Column:
        return F.when(self.cell(run) == POOL, self.listed_factor(run)).otherwise(1.0)

    def follows(self, run: Column) -> Column:
        is_right_arm = F.col("logged_arm").eqNullSafe(served_arm_index(self.cell(run)))
        return is_right_arm & _is_close(F.col("boost"), self.factor(run))


def compare(rows: DataFrame, designed: Designed, grace_minutes: float) -> DataFrame:
    """Hold each row against the design. `rows` come from `Designed.joined`, with the `run` that was in force.

    Adds `agrees`, `in_grace`, `cell`, `designed_arm`, `designed_boost`, `from_pair`, the `other_run` that the row
    follows, and `suspects`: the codes of the mistakes that would each have given this very row.
    """
    run, boost = F.col("run"), F.col("boost")
    numbers = F.array(*map(F.lit, range(len(designed.runs))))
    logged_arm = served_arm_index(cell_of(designed.config, F.lit("measured"), F.col("arm")))
    is_known = cell_of(designed.config, F.lit("measured"), F.col("arm")).isNotNull()
    rows = rows.withColumn("logged_arm", F.when(is_known, logged_arm))
    rows = rows.withColumns(
        {
            "followed": F.filter(numbers, designed.follows),
            "cell": designed.cell(run),
            "designed_arm": served_arm_index(designed.cell(run)),
            "designed_boost": designed.factor(run),
        }
    )
    earlier = F.array_max(F.filter("followed", lambda number: number < run))
    is_current = F.array_contains("followed", run)
    in_grace = F.coalesce(
        ~is_current & (earlier == run - 1) & (designed.minutes_into(run) < grace_minutes), F.lit(False)
    )
    other_run = F.coalesce(earlier, F.array_min("followed"))

    pair, producer, wanted = (
        F.try_element_at("pair_boosts", run),
        F.try_element_at("producer_boosts", run),
        F.col("designed_boost"),
    )
    is_right_arm = F.col("logged_arm") == F.col("designed_arm")
    in_pool, outside_pool = is_right_arm & (F.col("cell") == POOL), is_right_arm & (F.col("cell") != POOL)
    is_unboosted = _is_close(boost, F.lit(1.0))
    suspects = {
        "unknown_arm": F.col("logged_arm").isNull(),
        "wrong_assignment": ~is_right_arm,
        "other_group": is_right_arm & (is_unboosted | _is_close(boost, designed.listed_factor(run))),
        "boosts_outside_pool": outside_pool,
        "factor_applied_twice": in_pool & (_is_close(boost, wanted * wanted) | _is_close(boost, pair * producer)),
        "producer_boosts_ignored": in_pool & pair.isNull() & is_unboosted,
        "pair_boosts_ignored": in_pool & pair.isNotNull() & _is_close(boost, producer),
        "boosts_not_applied": in_pool & is_unboosted,
        "stale_run": other_run < run,
        "run_served_early": other_run > run,
        "factor_rounded": in_pool & (F.abs(boost - wanted) <= _ROUNDED * F.greatest(wanted, F.lit(1.0))),
    }
    codes = F.array_compact(F.array(*(F.when(condition, code) for code, condition in suspects.items())))
    agrees = is_current | in_grace
    return rows.withColumns(
        {
            "agrees": agrees,
            "in_grace": in_grace,
            "from_pair": pair.isNotNull(),
            "other_run": F.when(~agrees, other_run),
            "suspects": F.when(~agrees, codes),
        }
    )
