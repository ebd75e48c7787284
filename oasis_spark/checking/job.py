"""A check from end to end. Only counts, a few examples and a bounded sample of consumers reach the driver."""

import datetime as dt
from collections import Counter

from pyspark.sql import DataFrame, Row, SparkSession
from pyspark.sql import functions as F

from oasis_spark.checking.comparison import Designed, compare, read_served
from oasis_spark.checking.mistakes import (
    MEANINGS,
    Counts,
    Example,
    Findings,
    Group,
    Mistake,
    Seen,
    explain,
    likely_slip,
)
from oasis_spark.common import progress
from oasis_spark.common.folders import PRODUCER_BOOSTS
from oasis_spark.config import Config
from oasis_spark.errors import InputError, counted
from oasis_spark.experiment.runs import Run, by_date, require_whole, schedule_of
from oasis_spark.notices import Notice, enforce, warn
from oasis_spark.readout.member_ids import IdSpelling
from oasis_spark.runtime.failures import require_all_read
from oasis_spark.runtime.memory import Cache
from oasis_spark.tables.reader import Source
from oasis_spark.tables.times import DAY_MINUTES, EPOCH, day_number

_SAMPLED_CONSUMERS = 2_000  # in the wrong arm, and as many in the right one
_EXAMPLES = 3
_LONGEST_TEXT = 200
_LAST_MINUTE = day_number(dt.date.max) * DAY_MINUTES


def _as_time(minute: int | None) -> str | None:
    return None if minute is None else f"{dt.datetime(1970, 1, 1) + dt.timedelta(minutes=minute):%Y-%m-%d %H:%M}"


def _first_minute(start: dt.date, run: Run) -> int:
    """Return the minute since 1970 from which a run was due: its date's midnight, or else when it was published."""
    if start > run.as_of and run.manifest.published_at:
        return int(run.manifest.published_at.timestamp() // 60)
    return day_number(start) * DAY_MINUTES


def _tally(compared: DataFrame) -> list[Row]:
    """Return a row for each run in force and each set of suspects."""
    texts = [F.substring(name, 1, _LONGEST_TEXT).alias(name) for name in ("consumer", "producer", "arm")]
    example = F.struct(*texts, "minute", "boost", "designed_arm", "designed_boost")
    is_boosted = F.col("designed_boost") != 1
    return (
        compared.groupBy("run", "suspects", "other_run")
        .agg(
            F.count("*").alias("rows"),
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
        time=_as_time(first.minute),
        arm=first.arm,
        boost=first.boost,
        designed_arm=config.arm_names[first.designed_arm],
        designed_boost=first.designed_boost,
    )
    other_run = None if row["other_run"] is None else runs[row["other_run"]].manifest.as_of
    return Group(
        frozenset(row["suspects"]), other_run, row["rows"], _as_time(row["first"]), _as_time(row["last"]), example
    )


def _slip(compared: DataFrame, run: Run) -> str:
    consumers = compared.where(F.col("logged_arm").isNotNull() & ~F.col("in_grace"))
    consumers = consumers.select("consumer", "cell", "logged_arm", "designed_arm").distinct()
    is_right = F.col("logged_arm") == F.col("designed_arm")
    wrong, right = (
        [Seen(*row[:3]) for row in part.orderBy(F.xxhash64("consumer"), "logged_arm").take(_SAMPLED_CONSUMERS)]
        for part in (consumers.where(~is_right), consumers.where(is_right))
    )
    return likely_slip(wrong, right, run.manifest)


def _mistake(code: str, groups: list[Group], compared: DataFrame, run: Run) -> Mistake:
    message = MEANINGS[code]
    if code == "wrong_assignment":
        message += f" {_slip(compared, run)}"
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
        examples=[group.example for group in largest[:_EXAMPLES]],
    )


def _untested(counts: Counts, runs: list[Run]) -> list[Notice]:
    """Warn of the parts of the design that the sample cannot test.

    Rows can all agree merely because the sample has none that a mistake would show in.
    """
    tested = {"a consumer in a treatment": counts.rows_in_treatments}
    if any(run.manifest.table_sizes.get("boosts") for run in runs):
        tested["a factor from boosts/"] = counts.rows_with_pair_boost
    if any(run.manifest.table_sizes.get(PRODUCER_BOOSTS) for run in runs):
        tested["a factor from producer_boosts/"] = counts.rows_with_producer_boost
    absent = [name for name, rows in tested.items() if not rows]
    message = f"The sample has no row with {', or '.join(absent)}, so that part of the ranker was not checked."
    return [warn("check_incomplete", message)] if absent else []


def check(
    spark: SparkSession, runs: list[Run], only: Run | None, source: Source, config: Config, since: dt.datetime | None
) -> Findings:
    """Check a sample of the ranker's log against the design.

    With `only`, every row is held against that one of the `runs`, and the others serve to recognise a stale run.
    """
    settings, dated = config.served, by_date(runs)
    require_whole(spark, runs)
    with Cache() as cache:
        progress.stage("Reading the ranker's log")
        ids = IdSpelling(config, runs[0].table(spark, "members"))
        served = read_served(spark, source, ids, since, needs_time=only is None and len(dated) > 1)
        minute, rows = F.col("minute"), cache.persist(served.rows)
        [[last]] = rows.agg(F.max(minute)).collect()
        last_day = last and EPOCH + dt.timedelta(minutes=min(last, _LAST_MINUTE))
        schedule = dated if only else schedule_of(runs, last_day)
        runs = [run for _, run in schedule]
        designed = Designed(runs, [_first_minute(*each) for each in schedule], config)
        run = F.lit(runs.index(only)) if only else F.when(minute.isNull(), 0).otherwise(designed.in_force(minute))
        rows = rows.withColumn("run", run)
        is_checked = F.col("is_wanted") & (F.col("run") >= 0)
        faults, size, checked = rows.agg(F.count_if("fault"), F.count("*"), F.count_if(is_checked)).collect()[0]
        if faults:
            raise InputError(*served.faults())
        require_all_read(served.table.label, size, served.table.rows)
        if not checked:
            start = f"--since ({since:%Y-%m-%d %H:%M}) or " if since else ""
            raise InputError(
                f"{served.table.label}: has no row to check. Of its {counted(size, 'row')}, all are from before"
                f" {start}the first run ({schedule[0][0]}). Check that the ranker is logging."
            )

        progress.stage("Holding it against the design")
        compared = compare(designed.joined(spark, rows.where(is_checked)), designed, 60 * settings.grace_hours)
        compared = cache.persist(compared.drop("pair_boosts", "producer_boosts", "cells", "followed"))
        tally = _tally(compared)
        in_force = [runs[number] for number in sorted({row["run"] for row in tally})]
        groups = [_group(row, runs, config) for row in tally if row["suspects"] is not None]
        mistakes = [_mistake(code, own, compared, in_force[-1]) for code, own in explain(groups).items()]
    figures = ("in_grace", "in_treatments", "with_pair_boost", "with_producer_boost")
    counts = Counts(
        rows_checked=checked,
        rows_left_out=size - checked,
        rows_disagreeing=sum(group.rows for group in groups),
        **{f"rows_{name}": sum(row[name] for row in tally) for name in figures},
    )
    return Findings(
        name=config.name,
        runs=[each.manifest.as_of for each in in_force],
        counts=counts,
        mistakes=mistakes,
        warnings=enforce([*served.table.warnings, *_untested(counts, in_force)], config.accept),
    )
