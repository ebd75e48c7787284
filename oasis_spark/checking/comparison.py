"""Each served row beside what the design asks for, and beside what each likely mistake would have given."""

from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from oasis_spark.common.folder_format import PRODUCER_BOOSTS
from oasis_spark.config import Config
from oasis_spark.experiment.runs import Run
from oasis_spark.groups.cell_columns import cell_of, served_arm_index
from oasis_spark.groups.cells import POOL, REST
from oasis_spark.groups.hashing import hashed_cell
from oasis_spark.groups.ids import member_text
from oasis_spark.tables.union import stacked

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
    found = stacked(tables).join(wanted, keys, "inner")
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
        """-1 before the first run."""
        return F.size(F.filter(self._starts(), lambda start: start <= minute)) - 1

    def minutes_into(self, run: Column) -> Column:
        return F.col("minute") - F.get(self._starts(), run)

    def _starts(self) -> Column:
        return F.array(*map(F.lit, self.starts))

    def cell(self, run: Column) -> Column:
        has_groups = F.get(F.array(*(F.lit(each.manifest.assignment.table) for each in self.runs)), run)
        return F.coalesce(F.try_element_at("cells", run), F.when(has_groups, REST).otherwise(F.col("hashed_cell")))

    def listed_factor(self, run: Column) -> Column:
        """Whoever the consumer is."""
        return F.coalesce(F.try_element_at("pair_boosts", run), F.try_element_at("producer_boosts", run), F.lit(1.0))

    def factor(self, run: Column) -> Column:
        return F.when(self.cell(run) == POOL, self.listed_factor(run)).otherwise(1.0)

    def follows(self, run: Column) -> Column:
        is_right_arm = F.col("logged_arm").eqNullSafe(served_arm_index(self.cell(run)))
        return is_right_arm & _is_close(F.col("boost"), self.factor(run))


def compare(rows: DataFrame, designed: Designed, grace_minutes: float) -> DataFrame:
    """`rows` are of `Designed.joined`, with the `run` that was in force.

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
