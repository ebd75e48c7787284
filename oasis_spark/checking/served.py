"""The ranker's own log: reading it, and finding the run and the groups that were in force for each row."""

import datetime as dt
import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from itertools import pairwise

import scipy
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from oasis_spark.checking.ids import review_ids
from oasis_spark.checking.mistakes import LONGEST_TEXT, Mistake, Seen, likely_slip
from oasis_spark.common.words import fold
from oasis_spark.config import Config, ServedFormat
from oasis_spark.errors import InputError, counted, some
from oasis_spark.experiment.life import Ending
from oasis_spark.experiment.runs import Run, by_date, require_whole, schedule_of
from oasis_spark.groups.cells import POOL, REST
from oasis_spark.groups.columns import SIDES, cell_of, hashed_cell, in_layer, member_text, served_arm_index
from oasis_spark.notices import Notice, warn
from oasis_spark.readout.member_ids import IdSpelling
from oasis_spark.readout.metrics import examined
from oasis_spark.runtime.failures import require_all_read
from oasis_spark.runtime.memory import Cache
from oasis_spark.tables.reader import Source, expect_pairs, pair_columns, read_table
from oasis_spark.tables.table import Check, InputTable, any_of
from oasis_spark.tables.times import DAY_MINUTES, EPOCH, day_number, utc_minute
from oasis_spark.tables.union import union_all
from oasis_spark.tables.window import Window

# ----------------------------------------------------------------------------------------------------------------------
# Reading the log. Each kind of design has columns of its own in it.


@dataclass(frozen=True)
class Request:
    """What the user gave the command `check`."""

    spark: SparkSession
    runs: list[Run]
    only: Run | None  # the one run that every row is held against, if there is one. The others then show a stale run
    source: Source
    config: Config
    since: dt.datetime | None = None
    last_day: dt.date | None = None
    ending: Ending | None = None
    is_for_readout: bool = False


@dataclass(frozen=True)
class OwnColumns:
    """A kind of design's columns in the log."""

    cures: dict[str, str]  # for each one that the log must have, what to do if it is absent
    read: Callable[[InputTable], tuple[dict[str, Column], list[Check]]]
    is_treated: Column  # of those columns: the row shows a treatment's own ranking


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


def _rows(request: Request, own: OwnColumns, needs_time: bool) -> tuple[InputTable, DataFrame, Callable[[], list[str]]]:
    """Return the table, its rows with their `fault` and whether each `is_wanted`, and what describes the faults."""
    spark, config, settings, since = request.spark, request.config, request.config.served, request.since
    first = day_number(since.date()) if since else None
    window = None if first is None else Window(first, day_number(dt.date.max), settings.time or "time", None)
    table = read_table(
        spark, request.source, expect_pairs("served", settings, config, own.cures), window.keeps if window else None
    )
    keys, cures = pair_columns(table, settings, config)
    table.require(cures | own.cures)
    ids = IdSpelling(config, request.runs[0].table(spark, "members"))
    ends = [ids.text(table, key) for key in keys]
    columns, checks = own.read(table)
    checks = [*(check for end in ends for check in end.checks), *checks]
    minute: Column = F.lit(None).cast("long")
    is_wanted = F.lit(True)
    if time := _time_column(table, settings, config, [*keys, *own.cures], needs_time or bool(since)):
        found = utc_minute(table, time, settings.date_order)
        minute, checks = found.column, checks + found.checks
    if since and first is not None:
        is_wanted &= F.coalesce(minute >= first * DAY_MINUTES + 60 * since.hour + since.minute, F.lit(True))
    if request.last_day:
        is_wanted &= F.coalesce(minute < (day_number(request.last_day) + 1) * DAY_MINUTES, F.lit(True))
    checks = table.checks([Check(is_wanted & each.failed, each.problem, each.cure, each.value) for each in checks])
    rows = table.frame.where(~table.is_skipped).select(
        *(end.column.alias(side) for side, end in zip(SIDES, ends, strict=True)),
        *(column.alias(name) for name, column in columns.items()),
        *(minute.alias("minute"), is_wanted.alias("is_wanted")),
        any_of([check.failed for check in checks]).alias("fault"),
    )
    return table, rows, lambda: table.diagnose(table.frame, checks, keys)


# ----------------------------------------------------------------------------------------------------------------------
# The run that was in force for each row, and the groups that it gave.

_LAST_MINUTE = day_number(dt.date.max) * DAY_MINUTES
# Given, so that Spark need not start a job to learn each run's. A column that a table lacks is empty.
_MEMBERS = "member string, group string, arm string, cluster string, in_pool boolean"


def as_time(minute: int | None) -> str | None:
    """Write a minute since 1970 as a time in UTC."""
    return None if minute is None else f"{dt.datetime(1970, 1, 1) + dt.timedelta(minutes=minute):%Y-%m-%d %H:%M}"


def day_of_row() -> Column:
    """Return the day of a row's `minute`, counted from 1970."""
    return F.floor(F.col("minute") / DAY_MINUTES)


def _first_minute(start: dt.date, run: Run) -> int:
    """Return the minute since 1970 from which a run was due: its date's midnight, or else when it was published."""
    if start > run.as_of and run.manifest.published_at:
        return int(run.manifest.published_at.timestamp() // 60)
    return day_number(start) * DAY_MINUTES


def _listed_cells(run: Run) -> Column:
    config = run.manifest.config
    if not run.manifest.assignment.table:
        return hashed_cell(config, F.col("cluster"))
    cell = cell_of(config, F.col("group"), F.col("arm"))
    return F.when(F.col("in_pool"), POOL).otherwise(cell)


def by_run(served: DataFrame, tables: list[DataFrame], keys: list[str], name: str, kind: str) -> DataFrame:
    """Return, for the keys that were served, a map from each run's number to the `value` that its table has."""
    wanted = served.select(*keys).distinct()
    if not tables:
        return wanted.limit(0).withColumn(name, F.lit(None).cast(f"map<int, {kind}>"))
    # Spark would plan a semi join once for each run, which for a year of runs never ends.
    found = union_all(tables).join(wanted, keys, "inner")
    entries = F.collect_list(F.struct(F.col("run").cast("int"), "value"))
    return found.groupBy(*keys).agg(F.map_from_entries(entries).alias(name))


@dataclass(frozen=True)
class Log:
    """The rows of a log that are to be checked. Runs go by their place in the list.

    If the experiment has an end, the last run stands there a second time, and then has nobody in any group.
    """

    table: InputTable
    rows: DataFrame  # producer, consumer, the kind's own columns, minute (since 1970, or null with no time) and run
    size: int
    left_out: int
    runs: list[Run]
    starts: list[int]  # the minute from which each run could be served
    config: Config
    is_dated: bool
    has_end: bool
    of_ids: list[Mistake]  # that no single row shows: ids that are not the design's, and a layer that was ignored

    def is_after_end(self, run: Column) -> Column:
        return F.lit(self.has_end) & (run == len(self.runs) - 1)

    def moves_members(self, run: Column) -> Column:
        """Say whether a run may give some member another group than the run before it did."""
        moves = [
            not now.manifest.assignment.by_member_hash or now.manifest.config.traffic != before.manifest.config.traffic
            for before, now in pairwise(self.runs)
        ]
        return F.get(F.array(*map(F.lit, [False, *moves])), run) | self.is_after_end(run)

    def dates_of(self, numbers: Iterable[int]) -> list[str]:
        return sorted({self.runs[number].manifest.as_of for number in numbers})

    @property
    def _traffics(self) -> list[float]:
        return sorted({run.manifest.config.traffic for run in self.runs})

    def minutes_into(self, run: Column) -> Column:
        return F.col("minute") - F.get(F.array(*map(F.lit, self.starts)), run)

    def with_cells(self, rows: DataFrame, side: str) -> DataFrame:
        """Add the columns that `cell` needs, for the member at that end of each row."""
        member, tables = f"{side}_member", []
        for number, run in enumerate(self.runs):
            if not run.manifest.assignment.by_member_hash:
                listed = run.table(rows.sparkSession, "members", _MEMBERS)
                cell = _listed_cells(run).alias("value")
                tables.append(listed.select(F.col("member").alias(member), run_column(number), cell))
        text = member_text(self.config, F.col(side), side)
        cells = by_run(self.rows.select(text.alias(member)), tables, [member], f"{side}_cells", "int")
        rows = rows.withColumn(member, text).join(cells, member, "left")
        hashed = [hashed_cell(self.config.at_traffic(traffic), F.col(member)) for traffic in self._traffics]
        return rows.withColumn(f"{side}_hashed_cells", F.array(*hashed))

    def cell(self, run: Column, side: str) -> Column:
        """Return the cell that a run gives the member at that end, in rows that `with_cells` gave."""
        has_groups = F.get(F.array(*(F.lit(each.manifest.assignment.table) for each in self.runs)), run)
        steps = F.array(*(F.lit(self._traffics.index(each.manifest.config.traffic)) for each in self.runs))
        unlisted = F.when(has_groups, REST).otherwise(F.get(f"{side}_hashed_cells", F.get(steps, run)))
        return F.when(self.is_after_end(run), REST).otherwise(
            F.coalesce(F.try_element_at(f"{side}_cells", run), unlisted)
        )


def run_column(number: int) -> Column:
    """Return a run's number as text. As a number it would be written into the code that Spark compiles for each run."""
    return F.lit(str(number)).alias("run")


def read_log(request: Request, own: OwnColumns, cache: Cache, needs_run: bool = True) -> Log:
    """Read and check the log. Without `needs_run` all runs are alike, so the log may do without a time."""
    only, dated, since = request.only, by_date(request.runs), request.since
    require_whole(request.spark, request.runs)
    table, rows, describe_faults = _rows(request, own, needs_time=needs_run and only is None and len(dated) > 1)
    minute, rows = F.col("minute"), cache.persist(rows)
    [[last]] = rows.agg(F.max(minute)).collect()
    last_day = last and EPOCH + dt.timedelta(minutes=min(last, _LAST_MINUTE))
    schedule = dated if only else schedule_of(request.runs, last_day)
    runs, starts = [run for _, run in schedule], [_first_minute(*each) for each in schedule]
    if ending := None if only else request.ending:
        end = int(ending.time.timestamp() // 60)
        runs, starts = [*runs, runs[-1]], [*(min(start, end) for start in starts), end]
    in_force = F.size(F.filter(F.array(*map(F.lit, starts)), lambda start: start <= minute)) - 1
    rows = rows.withColumn("run", F.lit(runs.index(only)) if only else F.when(minute.isNull(), 0).otherwise(in_force))
    is_due = F.col("is_wanted") & (F.col("run") >= 0)
    is_ours = in_layer(request.config, member_text(request.config, F.col("consumer"), "consumer"))
    is_checked = is_due & is_ours
    faults, size, checked = rows.agg(F.count_if("fault"), F.count("*"), F.count_if(is_checked)).collect()[0]
    if faults:
        raise InputError(*describe_faults())
    require_all_read(table.label, size, table.rows)
    if not checked:
        start = f"--since ({since:%Y-%m-%d %H:%M}) or " if since else ""
        later = f", or after the readout's last day ({request.last_day})" if request.last_day else ""
        others = ", or of consumers outside layer.range" if request.config.layer else ""
        raise InputError(
            f"{table.label}: has no row to check. Of its {counted(size, 'row')}, all are from before"
            f" {start}the first run ({schedule[0][0]}){later}{others}. Check that the ranker is logging."
        )
    first, latest = runs[0].manifest, runs[-1].manifest
    members = union_all(
        [
            run.table(request.spark, "members", _MEMBERS)
            for run in {each.path: each for each in (runs[0], runs[-1])}.values()
        ]
    )
    of_ids = review_ids(rows.where(is_due), members, request.config, first.had_log)
    if size > checked:
        of_ids += _ignored_layer(rows.where(is_due & ~is_ours), own, latest.config)
    return Log(
        table,
        rows.where(is_checked),
        checked,
        size - checked,
        runs,
        starts,
        request.config,
        last is not None,
        bool(ending),
        of_ids,
    )


_LAYER_ALARM = 1e-4


def _ignored_layer(outside: DataFrame, own: OwnColumns, config: Config) -> list[Mistake]:
    """Find whether the experiment was served outside its range of the layer.

    Those consumers may be in another experiment's treatment, even one of the same name. But that has another hash, so
    whether they were treated would then have nothing to do with this one's.
    """
    if config.layer is None:
        return []
    member = member_text(config, F.col("consumer"), "consumer")
    would_be = served_arm_index(hashed_cell(config.model_copy(update={"layer": None}), member)) > 0
    by_consumer = outside.groupBy("consumer").agg(F.count_if(own.is_treated).alias("rows"))
    groups = by_consumer.groupBy(would_be, F.col("rows") > 0)
    figures = F.count("*"), F.sum("rows"), F.min(F.substring("consumer", 1, LONGEST_TEXT))
    found = {(row[0], row[1]): row[2:] for row in groups.agg(*figures).collect()}
    counts = [[found.get((ours, treated), [0])[0] for treated in (True, False)] for ours in (True, False)]
    if not scipy.stats.fisher_exact(counts, alternative="greater").pvalue < _LAYER_ALARM:
        return []
    _, rows, example = found[True, True]
    message = (
        f"Consumers outside layer.range, such as {example}, got this experiment's treatment. Test the layer's hash"
        " before the experiment's own."
    )
    return [Mistake(code="layer_ignored", rows=rows, message=message, first_time=None, last_time=None, examples=[])]


def untested(request: Request, log: Log, tested: dict[str, int], runs: Collection[int]) -> list[Notice]:
    """Find what the sample cannot test. Its rows may all agree merely because a mistake would show in none of them.

    `tested` counts the rows for each part of the design, and `runs` are those that some such row is of.
    """
    absent = [name for name, rows in tested.items() if not rows]
    now = dt.datetime.now(dt.UTC).timestamp() / 60
    end = log.starts[-1] if log.has_end else math.inf
    begun = [number for number, start in enumerate(log.starts) if start <= now and start < end]
    if begun and request.only is None and log.is_dated and max(runs, default=begun[-1]) < begun[-1]:
        absent.append(f"the run of {log.runs[begun[-1]].as_of}, which is the latest")
    message = f"The sample has no row that tests {', or '.join(absent)}, so that part of the ranker was not checked."
    return [warn("check_incomplete", message)] if absent else []


# ----------------------------------------------------------------------------------------------------------------------
# Why consumers got the wrong arm.

_SAMPLED_CONSUMERS = 2_000  # in the wrong arm, and as many in the right one


def name_the_slip(consumers: DataFrame, run: Run) -> str:
    """Say what a ranker most likely did wrong, from each `consumer` with its `cell` and its `logged_arm`."""
    consumers = consumers.select("consumer", "cell", "logged_arm").dropna().distinct()
    is_right = F.col("logged_arm") == served_arm_index(F.col("cell"))
    wrong, right = (
        [Seen(*row) for row in part.orderBy(F.xxhash64("consumer"), "logged_arm").take(_SAMPLED_CONSUMERS)]
        for part in (consumers.where(~is_right), consumers.where(is_right))
    )
    return likely_slip(wrong, right, run.manifest)
