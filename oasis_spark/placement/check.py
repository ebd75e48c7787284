"""`check` for placement: a bounded sample of the ranker's logged requests is replayed through the merge.

Only counts, a few examples and a bounded sample of consumers reach the driver.
"""

import datetime as dt
import math
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, Row
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import to_arrow_schema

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
from oasis_spark.checking.served import Log, OwnColumns, Request, as_time, day_of_row, name_the_slip, read_log, untested
from oasis_spark.common import progress
from oasis_spark.common.words import percent
from oasis_spark.config import Config
from oasis_spark.errors import counted
from oasis_spark.groups.cells import NO_ARM, POOL, is_measured
from oasis_spark.groups.columns import SIDES, arm_index, consumers_half, hashed, served_arm_index
from oasis_spark.notices import Notice, enforce
from oasis_spark.placement.check_tasks import MEANINGS as IN_ONE_REQUEST
from oasis_spark.placement.check_tasks import Replay
from oasis_spark.placement.review import MOST_FALLBACKS, Requests
from oasis_spark.readout.served import Days, Served, as_day, was_served
from oasis_spark.report.check import Checked
from oasis_spark.runtime.batches import columns, matrix
from oasis_spark.runtime.memory import Cache, collect
from oasis_spark.serving.rule import Rule
from oasis_spark.stats.favour import day_of_change
from oasis_spark.tables.table import Check, InputTable, any_of

# ----------------------------------------------------------------------------------------------------------------------
# From the log's rows, one for each item of any list, to a verdict on each request.

MOST_ROWS = 3_000_000  # that are replayed. A larger log is sampled, in whole requests
_LAST_POSITION = 1_000_000
_VERDICT = {
    "outcome": T.StringType(),
    "suspects": T.ArrayType(T.StringType()),
    "logged_arm": T.IntegerType(),
    "own_coin": T.BooleanType(),
    "luck": T.ArrayType(T.DoubleType()),
    "spread": T.ArrayType(T.DoubleType()),
    "shown": T.ArrayType(T.StringType()),
    "designed": T.ArrayType(T.StringType()),
}


def _own_columns(config: Config) -> OwnColumns:
    settings = config.served
    positions = {"position": settings.position}
    positions |= {f"position_{k}": f"{settings.position}_{name}" for k, name in enumerate(config.arm_names)}

    def read(table: InputTable) -> tuple[dict[str, Column], list[Check]]:
        request = table.id(settings.request)
        columns, checks = {"request": request.column.cast("string")}, list(request.checks)
        for ours, name in positions.items():
            number = table.number(name)
            is_sound = number.column.between(1, _LAST_POSITION) & (number.column == F.round(number.column))
            cure = "The top is 1. Leave it empty where the list lacks the item."
            checks += [*number.checks, Check(~is_sound, f'column "{name}" is no position', cure, number.column)]
            columns[ours] = F.when(is_sound, number.column).cast("int")
        return columns, checks

    cures = dict.fromkeys(positions.values(), "Log each item's position in each arm's list, and as it was shown.")
    cures = {settings.request: "Name the column that tells requests apart in served.request."} | cures
    shown, control, *treatments = map(F.col, positions)
    return OwnColumns(cures, read, ~shown.eqNullSafe(control) & any_of([shown == each for each in treatments]))


def _sampled(log: Log) -> DataFrame:
    return log.rows.where(hashed("request", "consumer") < MOST_ROWS / log.size)


def _requests(log: Log) -> DataFrame:
    """Gather the rows of a sample of the requests, with the groups that the run in force gave their members."""
    rows, run = _sampled(log), F.col("run")
    for side in SIDES:
        rows = log.with_cells(rows, side)
    producer_cell = log.cell(run, "producer")
    item = F.struct(
        "position",
        *(f"position_{k}" for k in range(len(log.config.arms))),
        "producer",
        F.when(is_measured(producer_cell), arm_index(producer_cell)).otherwise(NO_ARM).alias("measured_in"),
    )
    has_groups = F.lit(log.runs[0].manifest.assignment.table)
    in_grace = log.moves_members(run) & (log.minutes_into(run) < 60 * log.config.served.grace_hours)
    return rows.groupBy("request", "consumer", "run").agg(
        F.min(log.cell(run, "consumer")).alias("cell"),
        F.min("minute").alias("minute"),
        F.count("*").alias("rows"),
        F.bool_or(has_groups & F.try_element_at("consumer_cells", run).isNull()).alias("is_unlisted"),
        F.bool_or(F.coalesce(in_grace, F.lit(False))).alias("in_grace"),
        F.sort_array(F.collect_set(item)).alias("items"),
    )


def _verdicts(log: Log) -> DataFrame:
    """Replay the requests. Just after a run has changed who is in the experiment, one that disagrees is excused."""
    requests = _requests(log)
    fields = [*requests.drop("items").schema, *(T.StructField(name, kind) for name, kind in _VERDICT.items())]
    schema = T.StructType([T.StructField(each.name, each.dataType) for each in fields])
    replay = partial(Replay(Rule(log.runs[0].manifest.settings)), schema=to_arrow_schema(schema))
    is_excused = F.col("in_grace") & (F.col("outcome") == "disagreeing")
    verdicts = requests.mapInArrow(replay, schema)
    is_too_late = log.is_after_end(F.col("run")) & (F.col("outcome") == "disagreeing")
    return verdicts.withColumns(
        {
            "outcome": F.when(is_excused, "in_grace").otherwise(F.col("outcome")),
            "suspects": F.when(is_too_late, F.array(*map(F.lit, AFTER_END))).otherwise(F.col("suspects")),
        }
    )


def _tally(verdicts: DataFrame, arms: int) -> list[Row]:
    """Return a row for each run, day and kind of verdict."""
    texts = [F.substring(name, 1, LONGEST_TEXT).alias(name) for name in ("request", "consumer")]
    example = F.struct(*texts, "minute", "shown", "designed")
    keys: list[Column | str] = [
        "run",
        day_of_row().alias("day"),
        served_arm_index(F.col("cell")).alias("arm"),
        "outcome",
        "suspects",
        "own_coin",
    ]
    return (
        verdicts.groupBy(*keys)
        .agg(
            F.count("*").alias("requests"),
            F.sum("rows").alias("rows"),
            F.count_if("is_unlisted").alias("unlisted"),
            *(F.array(*(F.sum(F.col(name)[k]) for k in range(arms))).alias(name) for name in ("luck", "spread")),
            F.min("minute").alias("first"),
            F.max("minute").alias("last"),
            F.min(example).alias("example"),
        )
        .collect()
    )


def _count(tally: list[Row]) -> Requests:
    counts = Counter[str]()
    for row in (row for row in tally if row["outcome"] != "in_grace"):
        counts.update({row["outcome"]: row["requests"], "unlisted": row["unlisted"]})
    return Requests(**{name: counts[name] for name in Requests.model_fields})


# ----------------------------------------------------------------------------------------------------------------------
# The mistakes. Two of them show only in many requests together, and then the requests that they spoilt disagree.

MEANINGS = AFTER_END | IN_ONE_REQUEST
_UNFAIR_Z = 3.3
_LEAST_FALLBACKS = 10
_MOVED = {"wrong_assignment", "merged_outside_pool"}


def _is_unfair(tally: list[Row], arms: int) -> bool:
    luck, spread = ([sum(row[name][k] for row in tally) for k in range(arms)] for name in ("luck", "spread"))
    return any(abs(own) > _UNFAIR_Z * math.sqrt(variance) + 0.5 for own, variance in zip(luck, spread, strict=True))


def _with_those_of_many(tally: list[Row], arms: int) -> list[Row]:
    """Name those two mistakes, unless another one spoils more requests and may just look like them in a few."""
    counts = _count(tally)
    plain, own_coins = counts.fell_back + counts.timed_out, sum(row["requests"] for row in tally if row["own_coin"])
    never_merges = counts.fallback[0] > MOST_FALLBACKS and plain >= max(_LEAST_FALLBACKS, counts.disagreeing)
    is_unfair = own_coins > counts.disagreeing and not never_merges and _is_unfair(tally, arms)

    def judged(row: Row) -> Row:
        if never_merges and row["outcome"] in ("fell_back", "timed_out"):
            return Row(**row.asDict() | {"outcome": "disagreeing", "suspects": ["not_merged"]})
        if is_unfair and row["own_coin"]:
            return Row(**row.asDict() | {"outcome": "disagreeing", "suspects": ["unfair_coin"]})
        return row

    return [judged(row) for row in tally]


def _explained(wrong: list[Row]) -> dict[str, list[Row]]:
    """Return the fewest mistakes that explain these rows."""
    suspects = [set(row["suspects"]) for row in wrong]
    merged = [row for row in wrong if "merged_outside_pool" in row["suspects"]]
    in_wrong_arm = [row for row in wrong if _MOVED & set(row["suspects"]) == {"wrong_assignment"}]
    if is_wrong_hash(sum(row["rows"] for row in in_wrong_arm), sum(row["rows"] for row in merged)):
        suspects = [own | _MOVED if "merged_outside_pool" in own else own for own in suspects]
    return explain([(row, row["rows"], own) for row, own in zip(wrong, suspects, strict=True)], list(MEANINGS))


def _example(row: Row) -> dict[str, Any]:
    """Return a request at the first place where it departs from the design, or else at its top."""
    places = list(enumerate(zip_longest(row["shown"], row["designed"]), 1)) or [(1, (None, None))]
    position, (shown, designed) = next((each for each in places if each[1][0] != each[1][1]), places[0])
    return {
        "request": row["request"],
        "consumer": row["consumer"],
        "time": as_time(row["minute"]),
        "position": position,
        "producer": shown and shown[:LONGEST_TEXT],
        "designed_producer": designed and designed[:LONGEST_TEXT],
    }


def _in_words(example: dict[str, Any]) -> str:
    request = f"request {example['request']} of consumer {example['consumer']}"
    if example["producer"] == example["designed_producer"]:
        return f"see {request}"
    due = f"producer {example['designed_producer']}" if example["designed_producer"] else "nothing"
    return f"{request} has producer {example['producer']} at position {example['position']}, where {due} belongs"


def _mistake(code: str, rows: list[Row], verdicts: DataFrame, log: Log) -> Mistake:
    message = MEANINGS[code]
    if code == "wrong_assignment":
        message += f" {name_the_slip(verdicts, log.runs[-1])}"
    largest = sorted(rows, key=lambda row: (-row["rows"], row["example"]["request"], row["example"]["consumer"]))
    return Mistake(
        code=code,
        rows=sum(row["rows"] for row in rows),
        message=message,
        first_time=as_time(min((row["first"] for row in rows if row["first"] is not None), default=None)),
        last_time=as_time(max((row["last"] for row in rows if row["last"] is not None), default=None)),
        examples=[_example(row["example"]) for row in largest[:EXAMPLES]],
    )


# ----------------------------------------------------------------------------------------------------------------------
# The check as a whole.


class PlacementCounts(Counts):
    rows_not_sampled: int
    requests: Requests
    fallback_share: float | None  # of the pool's requests, if the log has any


_COMPARED_PRODUCERS = 3_000


def _favour_by_day(log: Log) -> pa.Table:
    """Total how high each arm's list had a sample of the producers in the pool, by day and half of the consumers."""
    rows = log.with_cells(_sampled(log), "consumer").where(log.cell(F.col("run"), "consumer") == POOL)
    chosen = rows.select("producer").distinct().orderBy(F.xxhash64("producer")).limit(_COMPARED_PRODUCERS)
    # These are whole numbers, so that their sums do not depend on the order of the rows.
    heights = [F.floor(_LAST_POSITION / F.col(f"position_{k}")) for k in range(len(log.config.arms))]
    keys = {"day": day_of_row(), "key": F.xxhash64("producer"), "half": consumers_half(F.col("consumer"))}
    return collect(
        rows.join(F.broadcast(chosen), "producer", "left_semi")
        .where(F.col("minute").isNotNull())
        .groupBy(*(column.alias(name) for name, column in keys.items()))
        .agg(
            F.count("*").alias("rows"),
            *(F.sum(F.coalesce(height, F.lit(0))).alias(f"height_{k}") for k, height in enumerate(heights)),
        )
    )


@dataclass(frozen=True)
class Replayed(Served):
    tally: list[Row]  # before the mistakes that show only in many requests are named
    arms: int
    of_ids: list[Mistake]
    favour: pa.Table | None  # of `_favour_by_day`

    def _on(self, days: Days) -> list[Row]:
        return _with_those_of_many([row for row in self.tally if as_day(row["day"]) in days], self.arms)

    def requests(self, days: Days) -> Requests:
        return _count(self._on(days))

    def mistakes(self, days: Days) -> list[str]:
        wrong = [row for row in self._on(days) if row["outcome"] == "disagreeing"]
        return [*_explained(wrong), *(mistake.code for mistake in self.of_ids)]

    def by_day(self) -> dict[dt.date, bool]:
        found = {}
        for day in filter(None, {as_day(row["day"]) for row in self.tally}):
            counts = self.requests(Days(day, day))
            found[day] = was_served(counts.carrying + counts.fell_back + counts.timed_out, counts.disagreeing)
        return {day: each for day, each in found.items() if each is not None}

    def ranker_change(self, days: Days) -> dt.date | None:
        if not self.favour:
            return None
        counted = sorted(day for day in set(self.favour["day"].to_pylist()) if as_day(day) in days)
        rows = self.favour.filter(np.isin(self.favour["day"].to_numpy(), counted))
        day, key, half, size = columns(rows, "day", "key", "half", "rows")
        keys, producer = np.unique(key, return_inverse=True)
        totals, place = np.zeros((len(counted), len(keys), 2, self.arms + 1)), np.searchsorted(counted, day)
        totals[place, producer, half] = np.c_[matrix(rows, "height").T, size]
        found = day_of_change(totals[..., :-1], totals[..., -1])
        return None if found is None else as_day(counted[found])


def _untested(request: Request, log: Log, tally: list[Row]) -> list[Notice]:
    def requests(outcomes: Collection[str], arm: int | None = None) -> int:
        return sum(row["requests"] for row in tally if row["outcome"] in outcomes and arm in (None, row["arm"]))

    plain = ("in_control", "in_treatments", "disagreeing")
    tested = {f'arm "{name}"': requests(plain, k) for k, name in enumerate(log.config.arm_names)}
    tested["a list that the merge changes"] = requests(("merged", "disagreeing"))
    return untested(request, log, tested, [row["run"] for row in tally if row["outcome"] in ("merged", "disagreeing")])


def _replay(request: Request) -> tuple[Findings, Replayed]:
    """Read the log, and replay a sample of its requests."""
    config, arms = request.config, len(request.config.arms)
    with Cache() as cache:
        progress.stage("Reading the ranker's log")
        is_ramped = len({run.manifest.config.traffic for run in request.runs}) > 1
        needs_run = is_ramped or not request.runs[0].manifest.assignment.by_member_hash
        log = read_log(request, _own_columns(config), cache, needs_run)
        progress.stage("Replaying its requests")
        verdicts = cache.persist(_verdicts(log))
        as_served = _tally(verdicts, arms)
        tally = _with_those_of_many(as_served, arms)
        wrong = [row for row in tally if row["outcome"] == "disagreeing"]
        mistakes = [_mistake(code, rows, verdicts, log) for code, rows in _explained(wrong).items()]
        favour = _favour_by_day(log) if request.is_for_readout else None
    mistakes += log.of_ids
    requests, as_logged = _count(tally), _count(as_served)
    checked = sum(row["rows"] for row in tally)
    counts = PlacementCounts(
        rows_checked=checked,
        rows_left_out=log.left_out,
        rows_disagreeing=min(sum(mistake.rows for mistake in mistakes), log.size),
        rows_in_grace=sum(row["rows"] for row in tally if row["outcome"] == "in_grace"),
        rows_not_sampled=log.size - checked,
        requests=requests,
        fallback_share=as_logged.fallback[0] if as_logged.in_pool else None,
    )
    found = Findings(
        name=config.name,
        runs=log.dates_of(row["run"] for row in tally),
        counts=counts,
        mistakes=mistakes,
        warnings=enforce([*log.table.warnings, *_untested(request, log, tally)], config.accept),
    )
    return found, Replayed(as_served, arms, log.of_ids, favour)


def check(request: Request) -> Checked:
    """Check a sample of the ranker's log against the design."""
    found, replayed = _replay(request)
    counts, rows = found.counts, Counter[str]()
    assert isinstance(counts, PlacementCounts)
    for row in replayed.tally:
        rows[row["outcome"]] += row["rows"]
    lines = [f"They are of {counted(counts.requests.total, 'request')}."]
    if counts.rows_not_sampled:
        lines.append(f"Those are a random sample, which leaves out {counted(counts.rows_not_sampled, 'row')}.")
    if counts.fallback_share is not None:
        lines.append(
            f"The ranker fell back to the plain control in {percent(counts.fallback_share)} of the pool's requests."
        )
    tested = {"In a treatment": rows["in_treatments"], "In a list that the merge changed": rows["merged"]}
    return Checked.of(found, replayed, tested, _in_words, lines)
