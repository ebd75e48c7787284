"""One pass over a table, that counts its rows by day and by group for `inference.days`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from oasis_spark import limits
from oasis_spark.cells import cell_count, in_arm
from oasis_spark.design.hashing import hashed_cell, uniform
from oasis_spark.design.ids import side_of
from oasis_spark.estimation.experiment import Experiment
from oasis_spark.estimation.period import ends_of
from oasis_spark.estimation.population import Population
from oasis_spark.inference.days.counts import FIGURES, DayCounts
from oasis_spark.runtime.driver import broadcast_if_small

_SAMPLE_MEMBERS = 50_000  # whose rows are compared with each other
_SIDES = 2

Extra = tuple[Column, Callable[[str], Column]]  # a figure of each row, and F.sum or F.max to combine it


@dataclass(frozen=True)
class RowIdentity:
    """What makes two rows of a table alike, but for their time."""

    members: list[Column]  # one, or else a producer and a consumer. A row is counted for each, as for two sides
    content: list[Column]


@dataclass(frozen=True)
class TableDays:
    sides: list[DayCounts]
    # In an arm or not, by day since the first. -1 is outside the period, and None has no day.
    all_rows: dict[int | None, int]
    extras: dict[str, Any]


@dataclass(frozen=True)
class DayCounter:
    experiment: Experiment
    population: Population

    @property
    def _share(self) -> float:
        return min(_SAMPLE_MEMBERS / max(sum(self.experiment.arm_sizes), 1), 1.0)

    def _is_sampled(self) -> Column:
        return uniform("sample", F.col("member")) < self._share

    @cached_property
    def _sample_sizes(self) -> dict[tuple[int, int], int]:
        side = side_of(self.experiment.config, F.col("member")).alias("side")
        rows = self.population.members.where(self._is_sampled()).groupBy(side, "cell").count().collect()
        return {(side, cell): count for side, cell, count in rows}

    def _placed(self, rows: DataFrame) -> DataFrame:
        """Adds the member's `cell`, and its `unit` if it is sampled. Ids may be long, so they are joined as hashes."""
        unit = F.when(self._is_sampled(), F.xxhash64("unit")).alias("unit")
        known = self.population.members.select(F.xxhash64("member").alias("key"), unit, "cell")
        rows = rows.withColumn("key", F.xxhash64("member"))
        if not self.experiment.first.assignment.by_member_hash:
            return rows.join(broadcast_if_small(known, sum(self.experiment.arm_sizes) // 10), "key", "left")
        rows = rows.withColumn("cell", hashed_cell(self.experiment.config, F.col("member")))
        return rows.join(F.broadcast(known.where(F.col("unit").isNotNull()).drop("cell")), "key", "left")

    def _tally(self, rows: DataFrame, extras: dict[str, Extra]) -> DataFrame:
        """In three steps: identical rows, each unit's rows, and each group's. Only the sample's are kept apart."""
        sampled, n = F.col("unit").isNotNull(), F.col("rows")
        combined = [combine(name).alias(name) for name, (_, combine) in extras.items()]
        keys = ["day", "is_first", "side", "cell"]
        alike = rows.groupBy(
            *keys, "unit", F.when(sampled, F.col("key")).alias("key"), F.when(sampled, F.col("alike")).alias("alike")
        ).agg(F.count("*").alias("rows"), *combined)
        compared = F.col("alike").isNotNull()
        by_unit = alike.groupBy(*keys, "unit").agg(
            F.sum(n).alias("rows"),
            (F.count_distinct("key") if self.experiment.clustered else F.max(sampled.cast("long"))).alias("members"),
            F.count_if(compared).alias("distinct"),
            F.count_if(compared & (n > 1)).alias("repeated"),
            F.count_if(compared & (n % 2 == 1)).alias("odd"),
            *combined,
        )
        by_unit = by_unit.withColumn("sampled_rows", F.when(sampled, n).otherwise(0))
        by_unit = by_unit.withColumn("squares", F.col("sampled_rows").cast("double") ** 2)
        return by_unit.groupBy(*keys).agg(*(F.sum(name).alias(name) for name in FIGURES), *combined)

    def count(self, frame: DataFrame, day: Column, identity: RowIdentity, extras: dict[str, Extra]) -> TableDays:
        first, last = ends_of(self.experiment)
        config, is_pair = self.experiment.config, len(identity.members) > 1
        rows = frame.select(
            day.alias("day"),
            F.xxhash64(*identity.members, *identity.content).alias("alike"),
            F.array(*identity.members).alias("ends"),
            *(column.alias(name) for name, (column, _) in extras.items()),
        ).select("*", F.posexplode("ends").alias("end", "member"))
        is_first, offset = F.col("end") == 0, F.col("day") - first
        is_outside = ~F.col("day").between(first, last)
        rows = self._placed(rows).withColumns(
            {
                "day": F.when(is_outside, -1).when(offset > limits.DAYS, limits.DAYS).otherwise(offset),
                "is_first": is_first,
                "side": F.col("end") if is_pair else side_of(config, F.col("member")),
                "alike": F.when(is_first, F.col("alike")),
            }
        )
        found = self._tally(rows.withColumn("unit", F.when(F.col("day") >= 0, F.col("unit"))), extras).collect()
        all_rows: dict[int | None, int] = {}
        once = [row for row in found if row["is_first"]]
        for row in once:
            all_rows[row["day"]] = all_rows.get(row["day"], 0) + row["rows"]
        totals = {}
        for name, (_, combine) in extras.items():
            values = [row[name] for row in once if row[name] is not None]
            totals[name] = sum(values) if combine is F.sum else max(values, default=None)
        return TableDays(self._by_side(found, is_pair), all_rows, totals)

    def _by_side(self, found: list[Any], is_pair: bool) -> list[DayCounts]:
        found = [row for row in found if None not in (row["day"], row["side"], row["cell"])]
        found = [row for row in found if row["day"] >= 0 and in_arm(row["cell"])]
        config, cells = self.experiment.config, cell_count(len(self.experiment.config.arms))
        days = 1 + max((row["day"] for row in found), default=0)
        counts = np.zeros((_SIDES, len(FIGURES), days, cells))
        for row in found:
            counts[row["side"], :, row["day"], row["cell"]] = [row[name] for name in FIGURES]
        sides = []
        for side, figures in enumerate(counts):
            named = dict(zip(FIGURES, figures, strict=True))
            if self.experiment.clustered:  # the sample holds only a share of each cluster
                named["squares"] = named["sampled_rows"] + (named["squares"] - named["sampled_rows"]) / self._share
            own = 0 if is_pair and not config.edges.bipartite else side
            sizes = np.array([self._sample_sizes.get((own, cell), 0) for cell in range(cells)], float)
            sides.append(DayCounts(**named, sizes=sizes, clustered=self.experiment.clustered))
        return sides
