"""`check` for boosts: each row of the ranker's log is held against the arm and the factor that the design gives it.

Only counts, a few examples and a bounded sample of consumers reach the driver.
"""

import datetime as dt
from collections import Counter
from dataclasses import dataclass
from typing import Any

from pyspark.sql import Column, DataFrame, Row
from pyspark.sql import functions as F

from oasis_spark.checking.mistakes import (
    AFTER_END,
    EXAMPLES,
    LONGEST_TEXT,
    Counts,
    Findings,
    Mistake,
    explain,
    is_wrong_hash,
)
from oasis_spark.checking.served import (
    Log,
    OwnColumns,
    Request,
    as_time,
    by_run,
    day_of_row,
    name_the_slip,
    read_log,
    run_column,
    untested,
)
from oasis_spark.common import progress
from oasis_spark.common.folders import PRODUCER_BOOSTS
from oasis_spark.common.records import Record
from oasis_spark.config import Config
from oasis_spark.experiment.runs import Run
from oasis_spark.groups.cells import POOL
from oasis_spark.groups.columns import cell_of, served_arm_index
from oasis_spark.notices import Notice, enforce
from oasis_spark.readout.served import Days, Served, as_day, mistakes_warning, was_served
from oasis_spark.report.check import Checked
from oasis_spark.runtime.memory import Cache
from oasis_spark.tables.table import Check, InputTable, amount_checks, any_of

# ----------------------------------------------------------------------------------------------------------------------
# The log has which arm's scores the ranker used for a pair, and what it multiplied them by.


def _own_columns(config: Config) -> OwnColumns:
    settings = config.served

    def read(table: InputTable) -> tuple[dict[str, Column], list[Check]]:
        arm, boost = table.id(settings.arm, required=False).column.cast("string"), table.number(settings.boost)
        unreadable = any_of([check.failed for check in boost.checks])
        checks = [
            Check(arm.isNull(), f'column "{settings.arm}" is empty', "Outside the arms, log the control's name."),
            *boost.checks,
            Check(boost.column.isNull() & ~unreadable, f'column "{settings.boost}" is empty', "For no factor, log 1."),
            *amount_checks(boost.column, f'column "{settings.boost}"', "Factors"),
        ]
        return {"arm": F.trim(arm), "boost": boost.column}, checks

    cures = {
        settings.arm: "Name the column of the arm whose scores were used in served.arm.",
        settings.boost: "Name the column of the factor that was applied in served.boost.",
    }
    return OwnColumns(cures, read, cell_of(config, F.lit("measured"), F.col("arm")) > 0)


# ----------------------------------------------------------------------------------------------------------------------
# Each served row beside what the design asks for, and beside what each likely mistake would have given.

# A float has seven digits, and a factor is often printed with six.
_RELATIVE, _ABSOLUTE = 1e-5, 1e-6
_ROUNDED = 0.006  # as two decimals, or half precision, would leave a factor
# Given, so that Spark need not start a job to learn each run's. A column that a table lacks is empty.
_BOOSTS = "producer string, consumer string, boost double"


def _is_close(logged: Column, designed: Column) -> Column:
    return F.abs(logged - designed) <= _RELATIVE * designed + _ABSOLUTE


@dataclass(frozen=True)
class Designed:
    """What the runs ask for, as columns of the rows that `joined` gives."""

    log: Log

    def joined(self) -> DataFrame:
        rows, pairs, producers = self.log.rows, [], []
        spark, boost = rows.sparkSession, F.col("boost").alias("value")
        for number, run in enumerate(self.log.runs):
            pairs.append(run.table(spark, "boosts", _BOOSTS).select("producer", "consumer", run_column(number), boost))
            if PRODUCER_BOOSTS in run.table_names:
                producers.append(
                    run.table(spark, PRODUCER_BOOSTS, _BOOSTS).select("producer", run_column(number), boost)
                )
        for tables, keys, name in (
            (pairs, ["producer", "consumer"], "pair_boosts"),
            (producers, ["producer"], "producer_boosts"),
        ):
            rows = rows.join(by_run(self.log.rows, tables, keys, name, "double"), keys, "left")
        return self.log.with_cells(rows, "consumer")

    def cell(self, run: Column) -> Column:
        return self.log.cell(run, "consumer")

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
    numbers = F.array(*map(F.lit, range(len(designed.log.runs))))
    logged_arm = served_arm_index(cell_of(designed.log.config, F.lit("measured"), F.col("arm")))
    is_known = cell_of(designed.log.config, F.lit("measured"), F.col("arm")).isNotNull()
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
        ~is_current & (earlier == run - 1) & (designed.log.minutes_into(run) < grace_minutes), F.lit(False)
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
        "served_after_end": designed.log.is_after_end(run),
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


# ----------------------------------------------------------------------------------------------------------------------
# The mistakes that a ranker can make, and the rows that each explains.

# From the most specific down.
MEANINGS = AFTER_END | {
    "unknown_arm": "The arm is none of the experiment's. Log its name as the settings have it, and the control's for"
    " everyone outside the arms.",
    "boosts_outside_pool": "A boost was applied outside the pool. Only consumers in the pool get factors, so test for"
    " that first, above all before you look in producer_boosts/. Check the pool's width too: compensation.rate is a"
    " share of the members in no arm.",
    "factor_applied_twice": "A factor was applied twice, or the pair's and the producer's were multiplied together."
    " Apply one factor once: the pair's, or else the producer's.",
    "producer_boosts_ignored": "producer_boosts/ was ignored. In the pool, a pair that boosts/ lacks gets its"
    " producer's factor.",
    "pair_boosts_ignored": "The producer's factor was used where boosts/ has the pair. Look in boosts/ first, and keep"
    " its factor even where that is 1.",
    "boosts_not_applied": "Consumers in the pool got no boost. Check that the ranker has loaded boosts/, and looks ids"
    " up as text. Check too that it shifts the hash without its sign (>>>), since a signed shift empties the pool.",
    "stale_run": "The ranker served a stale run. Have it reload after each redesign, or if that takes longer than"
    " served.grace_hours, raise that.",
    "run_served_early": "The ranker served a run before its date. The current run is the latest up to today in UTC.",
    "factor_rounded": "The factor is nearly right, as if rounded. Keep and log it with at least six digits.",
    "wrong_assignment": "The consumer was put in the wrong group.",
    "wrong_factor": "The factor is not the design's, and no common mistake explains it. Check that the ranker loads"
    " this experiment's folder, logs this factor alone, and does not clip it. A run replaced by --overwrite would do"
    " this too.",
}


class Example(Record):
    consumer: str
    producer: str
    time: str | None  # in UTC, to the minute
    arm: str
    boost: float
    designed_arm: str
    designed_boost: float


class BoostCounts(Counts):
    # The rows that put each part of the design to the test:
    rows_in_treatments: int
    rows_with_pair_boost: int
    rows_with_producer_boost: int


@dataclass(frozen=True)
class Group:
    """Rows that disagree, and that the same mistakes would explain."""

    suspects: frozenset[str]
    other_run: str | None  # that they follow
    day: dt.date | None
    rows: int
    first_time: str | None
    last_time: str | None
    example: Example


def _with_other_groups(groups: list[Group]) -> list[set[str]]:
    """Return the mistakes that each group of rows may be blamed on."""
    wrong_arm, other_group = (
        sum(group.rows for group in groups if code in group.suspects) for code in ("wrong_assignment", "other_group")
    )
    is_to_blame = is_wrong_hash(wrong_arm, other_group)
    suspects = [set(group.suspects) for group in groups]
    for codes in suspects:
        if is_to_blame and "other_group" in codes:
            codes.add("wrong_assignment")
    return [codes & set(MEANINGS) or {"wrong_factor"} for codes in suspects]


def explain_groups(groups: list[Group]) -> dict[str, list[Group]]:
    """Return the fewest mistakes that explain these rows, each with the groups that it explains."""
    suspects = _with_other_groups(groups)
    return explain([(group, group.rows, codes) for group, codes in zip(groups, suspects, strict=True)], list(MEANINGS))


def _tally(compared: DataFrame, arms: int) -> list[Row]:
    """Return a row for each run in force, each day and each set of suspects."""
    texts = [F.substring(name, 1, LONGEST_TEXT).alias(name) for name in ("consumer", "producer", "arm")]
    example = F.struct(*texts, "minute", "boost", "designed_arm", "designed_boost")
    is_boosted = F.col("designed_boost") != 1
    is_test = is_boosted | (F.col("designed_arm") > 0) | ~F.col("agrees") | F.col("in_grace")
    return (
        compared.groupBy("run", day_of_row().alias("day"), "suspects", "other_run")
        .agg(
            F.count("*").alias("rows"),
            F.count_if(is_test).alias("tests"),
            F.array(*(F.count_if((F.col("designed_arm") == k) & (F.col("cell") != POOL)) for k in range(arms))).alias(
                "by_arm"
            ),
            F.count_if("in_grace").alias("in_grace"),
            F.count_if(F.col("designed_arm") > 0).alias("in_treatments"),
            F.count_if(is_boosted & F.col("from_pair")).alias("with_pair_boost"),
            F.count_if(is_boosted & ~F.col("from_pair")).alias("with_producer_boost"),
            F.min("minute").alias("first"),
            F.max("minute").alias("last"),
            F.min(F.when(~F.col("agrees"), example)).alias("example"),
        )
        .collect()
    )


def _group(row: Row, runs: list[Run], config: Config) -> Group:
    first = row["example"]
    example = Example(
        consumer=first.consumer,
        producer=first.producer,
        time=as_time(first.minute),
        arm=first.arm,
        boost=first.boost,
        designed_arm=config.arm_names[first.designed_arm],
        designed_boost=first.designed_boost,
    )
    other_run = None if row["other_run"] is None else runs[row["other_run"]].manifest.as_of
    times = as_time(row["first"]), as_time(row["last"])
    return Group(frozenset(row["suspects"]), other_run, as_day(row["day"]), row["rows"], *times, example)


@dataclass(frozen=True)
class ServedBoosts(Served):
    tests: Counter[dt.date | None]  # by day, the rows in which a mistake would show
    groups: list[Group]
    of_ids: list[Mistake]

    def by_day(self) -> dict[dt.date, bool]:
        misses = Counter[dt.date | None]()
        for group in self.groups:
            misses[group.day] += group.rows
        found = {day: was_served(tests, misses[day]) for day, tests in self.tests.items() if day}
        return {day: each for day, each in found.items() if each is not None}

    def warnings(self, days: Days) -> list[Notice]:
        groups = [group for group in self.groups if group.day in days]
        codes = [*explain_groups(groups), *(mistake.code for mistake in self.of_ids)]
        misses = sum(each.rows for each in groups) + sum(each.rows for each in self.of_ids)
        tests, finding = sum(self.tests[day] for day in self.tests if day in days), f"{misses:,} logged rows disagree"
        return [mistakes_warning(finding, codes, tests, misses, bool(self.of_ids))] if codes else []


def _mistake(code: str, groups: list[Group], compared: DataFrame, run: Run) -> Mistake:
    message = MEANINGS[code]
    if code == "wrong_assignment":
        message += f" {name_the_slip(compared.where(~F.col('in_grace')), run)}"
    if code in ("stale_run", "run_served_early"):
        rows = Counter[str | None]()
        for group in groups:
            rows[group.other_run] += group.rows
        message = f"Most of them follow the run of {min(rows, key=lambda date: (-rows[date], date))}. {message}"
    largest = sorted(groups, key=lambda group: (-group.rows, group.example.consumer, group.example.producer))
    return Mistake(
        code=code,
        rows=sum(group.rows for group in groups),
        message=message,
        first_time=min((group.first_time for group in groups if group.first_time), default=None),
        last_time=max((group.last_time for group in groups if group.last_time), default=None),
        examples=[group.example.to_dict() for group in largest[:EXAMPLES]],
    )


def _untested(request: Request, log: Log, tally: list[Row], counts: BoostCounts) -> list[Notice]:
    runs = [log.runs[number] for number in {row["run"] for row in tally}]
    tested = {f'arm "{name}"': sum(row["by_arm"][k] for row in tally) for k, name in enumerate(log.config.arm_names)}
    if any(run.manifest.table_sizes.get("boosts") for run in runs):
        tested["a factor from boosts/"] = counts.rows_with_pair_boost
    if any(run.manifest.table_sizes.get(PRODUCER_BOOSTS) for run in runs):
        tested["a factor from producer_boosts/"] = counts.rows_with_producer_boost
    return untested(request, log, tested, [row["run"] for row in tally if row["tests"] > row["in_grace"]])


def _in_words(example: dict[str, Any]) -> str:
    row = Example(**example)
    when = f" at {row.time}" if row.time else ""
    return (
        f'consumer {row.consumer} and producer {row.producer}{when} got arm "{row.arm}" and factor {row.boost:.6g}, and'
        f' should have got "{row.designed_arm}" and {row.designed_boost:.6g}'
    )


def check(request: Request) -> Checked:
    """Check a sample of the ranker's log against the design."""
    config = request.config
    with Cache() as cache:
        progress.stage("Reading the ranker's log")
        log = read_log(request, _own_columns(config), cache)
        progress.stage("Holding it against the design")
        designed = Designed(log)
        compared = compare(designed.joined(), designed, 60 * config.served.grace_hours)
        compared = cache.persist(compared.drop("pair_boosts", "producer_boosts", "consumer_cells", "followed"))
        tally = _tally(compared, len(config.arms))
        in_force = [log.runs[number] for number in sorted({row["run"] for row in tally})]
        groups = [_group(row, log.runs, config) for row in tally if row["suspects"] is not None]
        mistakes = [_mistake(code, own, compared, in_force[-1]) for code, own in explain_groups(groups).items()]
    mistakes += log.of_ids
    tests = Counter[dt.date | None]()
    for row in tally:
        tests[as_day(row["day"])] += row["tests"]
    figures = ("in_grace", "in_treatments", "with_pair_boost", "with_producer_boost")
    counts = BoostCounts(
        rows_checked=log.size,
        rows_left_out=log.left_out,
        rows_disagreeing=min(sum(mistake.rows for mistake in mistakes), log.size),
        **{f"rows_{name}": sum(row[name] for row in tally) for name in figures},
    )
    found = Findings(
        name=config.name,
        runs=log.dates_of(row["run"] for row in tally),
        counts=counts,
        mistakes=mistakes,
        warnings=enforce([*log.table.warnings, *_untested(request, log, tally, counts)], config.accept),
    )
    tested = {
        "In a treatment": counts.rows_in_treatments,
        "With a factor from boosts/": counts.rows_with_pair_boost,
        "With a factor from producer_boosts/": counts.rows_with_producer_boost,
    }
    return Checked.of(found, ServedBoosts(tests, groups, log.of_ids), tested, _in_words)
