"""The passes that `init` makes over an edge table. None shuffles its rows, and each has a result of bounded size."""

import datetime as dt
import statistics
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from oasis_spark.boosts.design.log_checks import Side, Sides
from oasis_spark.common import limits
from oasis_spark.errors import InputError
from oasis_spark.groups.columns import SIDES, uniform
from oasis_spark.tables.table import InputTable
from oasis_spark.tables.times import EPOCH, day_number, utc_day

SAMPLE_ROWS = 1_000_000
_SAMPLE_IDS = 20_000  # of the smaller side
_STRAY = 0.05  # of the rows of an ordinary day


def logged_days(table: InputTable, time: str, date_order: str | None) -> tuple[dt.date, dt.date]:
    """Return the log's first day and its last, strays aside. This reads only the column of times."""
    day = utc_day(table, time, date_order).column.alias("day")
    days = table.frame.select(day).where(F.col("day").between(0, day_number(dt.date.max) - 1))
    by_day = days.groupBy("day").count().orderBy(F.desc("count"), F.desc("day")).take(limits.DAYS)
    if not by_day:
        raise InputError(f'{table.label}: column "{time}" holds no time. Name another with --set edges.time=COLUMN.')
    ordinary = statistics.median_high(count for _, count in by_day)
    kept = [EPOCH + dt.timedelta(days=number) for number, count in by_day if count >= _STRAY * ordinary]
    return min(kept), max(kept)


@dataclass(frozen=True)
class ScoreCounts:
    """Counts of each score's values. They cover the whole window, since a single empty or negative one is refused."""

    rows: int
    empty: list[int]
    negative: list[int]
    first_day: list[int]  # on which it is about as often there as it ever is


def count_scores(rows: DataFrame, scores: int) -> ScoreCounts:
    """Count the scores' values. `rows` have the columns producer, consumer, day, score_0, score_1, and so on."""
    columns = [F.col(f"score_{k}") for k in range(scores)]
    figures = [F.count_if(test) for each in columns for test in (each.isNull(), each < 0, each != 0)]
    by_day = rows.groupBy("day").agg(F.count("*"), *(each.alias(f"c{k}") for k, each in enumerate(figures))).collect()
    first_days = []
    for k in range(scores):
        shares = {row[0]: row[4 + 3 * k] / row[1] for row in by_day}
        first_days.append(min((day for day, share in shares.items() if 2 * share >= max(shares.values())), default=0))
    empty, negative = ([sum(row[start + 3 * k] for row in by_day) for k in range(scores)] for start in (2, 3))
    return ScoreCounts(sum(row[1] for row in by_day), empty, negative, first_days)


def candidates_in_a_request(rows: DataFrame) -> float | None:
    """Return about how many rows the average request has, or None if some row has no `request`."""
    requests = F.approx_count_distinct(F.xxhash64("request", "consumer"))
    count, filled, distinct = rows.agg(F.count("*"), F.count("request"), requests).collect()[0]
    return count / distinct if filled == count else None


def is_sampled(ids: Column, share: float) -> Column:
    return uniform("init", ids) < share


def count_sides(rows: DataFrame, columns: dict[str, str]) -> Sides:
    """Count the ids on each side.

    One hashed sample serves both sides, so that it keeps the share of ids that are on both.
    """
    distinct = [F.approx_count_distinct(each) for each in (*SIDES, F.xxhash64(*SIDES))]
    *sizes, pairs, self_pairs = rows.agg(*distinct, F.count_if(F.col("producer") == F.col("consumer"))).collect()[0]
    share = min(_SAMPLE_IDS / max(min(sizes), 1), 1.0)
    ends = rows.select(F.posexplode(F.array(*SIDES)).alias("side", "id")).where(is_sampled(F.col("id"), share))
    ids = ends.groupBy("id").agg(*(F.max(F.col("side") == k).alias(side) for k, side in enumerate(SIDES)))
    number = F.when(F.col("id").rlike(r"^(0|[1-9]\d{0,17})$"), F.col("id").cast("long"))
    figures = [F.count_if(F.col("producer") & F.col("consumer")), F.count_if(number.isNull())]
    for side in SIDES:
        figures += [F.count_if(side), F.min(F.when(F.col(side), number)), F.max(F.when(F.col(side), number))]
    both, texts, *found = ids.agg(*(figure.alias(f"c{k}") for k, figure in enumerate(figures))).collect()[0]

    def side_of(name: str, size: int, least: int | None, greatest: int | None) -> Side:
        size = round(size / share)
        return Side(columns[name], size) if texts else Side(columns[name], size, least, greatest)

    return Sides(
        side_of("producer", *found[:3]), side_of("consumer", *found[3:]), round(both / share), pairs, self_pairs
    )
