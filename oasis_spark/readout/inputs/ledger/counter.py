"""One pass over a table that puts each row in one count of its ledger, and gathers all that the checks of rows need."""

import math
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from oasis_spark.common import limits
from oasis_spark.common.arrays import Floats
from oasis_spark.common.grouped import sums_by
from oasis_spark.groups.cells import REST, cell_count, in_arm
from oasis_spark.groups.hashing import hashed, hashed_cell
from oasis_spark.groups.ids import side_of
from oasis_spark.readout.inputs.experiment import Experiment
from oasis_spark.readout.inputs.ledger.period import ends_of
from oasis_spark.readout.inputs.places import id_shape, sample_chance
from oasis_spark.readout.inputs.population import Population
from oasis_spark.readout.tasks.ledger import NO_DAY, SIDES, Counting
from oasis_spark.runtime.batches import columns
from oasis_spark.runtime.cache import Cache
from oasis_spark.runtime.driver import broadcast_if_small, collect
from oasis_spark.runtime.shards.gathering import Scanned, count_shards
from oasis_spark.runtime.shards.packing import Tally, add
from oasis_spark.stats.checks.rows.counts import FIGURES, DayCounts
from oasis_spark.stats.checks.rows.ledger import BUCKETS, Ledger, Reason
from oasis_spark.tables.times import REAL_DAYS

_SAMPLE_MEMBERS = 50_000  # whose rows are compared with each other
_EXAMINED_CELLS, _LEAST_EXAMINED = 200_000, 2_000  # members × columns whose values are looked at, and members
_MOST_SHAPES = 200
_MANY_KEYS = 10_000_000


@dataclass(frozen=True)
class RowParts:
    """What the pass reads of each row."""

    members: list[Column]  # one, or else a producer and a consumer. A row is counted for each, as for two sides
    content: list[Column]  # what else makes two rows alike
    values: dict[str, Column] = field(default_factory=dict)  # of responses, as `tasks.column_signs` takes them
    texts: dict[str, Column] = field(default_factory=dict)  # unused columns, on which their scale might depend
    amounts: list[Column] = field(default_factory=list)  # of feedback
    event: Column | None = None  # an id that may be the row's own


@dataclass(frozen=True)
class TableCounts:
    ledger: Ledger
    sides: list[DayCounts]
    tally: Tally  # of `tasks.ledger`


@dataclass(frozen=True)
class RowCounter:
    experiment: Experiment
    population: Population

    @property
    def share(self) -> float:
        """Return the share of the members that is sampled."""
        return min(_SAMPLE_MEMBERS / max(sum(self.experiment.arm_sizes), 1), 1.0)

    @property
    def sizes(self) -> Floats:
        """Return how many members the first run had in each cell."""
        arms = [self.experiment.first.groups.arms[name] for name in self.experiment.config.arm_names]
        return np.array([(each.measured, each.shadow) for each in arms], float).ravel()

    @cached_property
    def _sample(self) -> pa.Table:
        experiment, member = self.experiment, F.col("member")
        return collect(
            self.population.members.where(sample_chance(member) < self.share).select(
                experiment.key(member).alias("key"),
                experiment.key(F.col("unit")).alias("unit"),
                side_of(experiment.config, member).alias("side"),
                "cell",
                id_shape(experiment.config, member).alias("shape"),
            )
        )

    @cached_property
    def shapes(self) -> list[str]:
        """Return the ways in which members' ids are written."""
        counts = Counter(sorted(self._sample["shape"].to_pylist()))
        return [shape for shape, _ in counts.most_common(_MOST_SHAPES)]

    @cached_property
    def _known(self) -> DataFrame:
        """Ids may be long, so they are joined as hashes."""
        key = self.experiment.key
        known = self.population.everyone.select(
            key(F.col("member")).alias("key"),
            F.col("cell").cast("byte"),
            F.pmod(key(F.col("unit")), F.lit(BUCKETS)).cast("short").alias("bucket"),
            "is_analysed",
        )
        members = self.experiment.first.counts.members
        # Among very many members two may share a hash, and the join would then double their rows.
        return broadcast_if_small(known.dropDuplicates(["key"]) if members > _MANY_KEYS else known, members // 10)

    def _placed(self, frame: DataFrame, members: list[Column]) -> DataFrame:
        """Add each end's key, side, cell and bucket, and the `reason` that the first end's id gives."""
        experiment, assignment, config = self.experiment, self.experiment.first.assignment, self.experiment.config
        for end in reversed(range(len(members))):
            member = F.col(f"member_{end}")
            key = experiment.key(member)
            cell = F.lit(REST) if assignment.table else hashed_cell(config, member)
            bucket = F.pmod(key, F.lit(BUCKETS))
            if end == 0 or not assignment.by_member_hash:
                frame = frame.join(self._known, key == F.col("key"), "left")
                cell, bucket = F.coalesce("cell", cell), F.coalesce("bucket", bucket)
            side = F.lit(end) if len(members) > 1 else F.coalesce(side_of(config, member), F.lit(0))
            placed = {
                f"key_{end}": key,
                f"side_{end}": side.cast("byte"),
                f"cell_{end}": cell.cast("byte"),
                f"bucket_{end}": bucket.cast("short"),
            }
            if end == 0:
                placed["reason"] = (
                    F.when(F.col("is_analysed"), int(Reason.USED))
                    .when(in_arm(F.col("cell")), int(Reason.OUTSIDE_POPULATION))
                    .when(F.col("cell").isNotNull(), int(Reason.OUTSIDE_ARMS))
                    .when(id_shape(config, member).isin(self.shapes), int(Reason.NEW_ID))
                    .otherwise(int(Reason.ODD_ID))
                )
            frame = frame.withColumns(placed).drop("key", "cell", "bucket", "is_analysed")
        return frame

    def _numbers(self, parts: RowParts) -> Column:
        """In an array, they cost nothing on the rows that are not examined."""
        numbers = [*parts.values.values(), *map(hashed, parts.texts.values())]
        members = max(_EXAMINED_CELLS / len(numbers), _LEAST_EXAMINED)
        is_examined = sample_chance(parts.members[0]) < min(members / sum(self.experiment.arm_sizes), self.share)
        return F.when(is_examined, F.array(*(F.coalesce(each, F.lit(math.nan)) for each in numbers)))

    def _rows(self, frame: DataFrame, parts: RowParts, day: Column | None) -> DataFrame:
        first, last = ends_of(self.experiment)
        read = {f"member_{end}": member for end, member in enumerate(parts.members)}
        read |= {"date": F.lit(first) if day is None else day}
        read |= {"alike": F.xxhash64(*parts.members, *parts.content)}
        read |= {f"amount_{k}": F.coalesce(amount, F.lit(0.0)) for k, amount in enumerate(parts.amounts)}
        read |= {"numbers": self._numbers(parts)} if parts.values else {}
        read |= {} if parts.event is None else {"event": F.xxhash64(parts.event)}
        rows = self._placed(frame.select(*(column.alias(name) for name, column in read.items())), parts.members)

        date, is_loop = F.col("date"), F.col("member_0") == F.col("member_1") if parts.members[1:] else F.lit(False)
        reason = (
            F.when(date.isNull() | ~date.between(*REAL_DAYS), int(Reason.NO_TIME))
            .when(date > last, int(Reason.AFTER_PERIOD))
            .when(date < first, int(Reason.BEFORE_PERIOD))
            .when(is_loop, int(Reason.SELF_LOOP))
            .otherwise(F.col("reason"))
        )
        since = F.when(F.col("reason") < int(Reason.BEFORE_PERIOD), F.least(date - first, F.lit(limits.DAYS)))
        rows = rows.withColumn("reason", reason.cast("byte")).withColumn("day", since.otherwise(NO_DAY).cast("short"))
        return rows.drop("date", "member_0", "member_1")

    def count(self, frame: DataFrame, parts: RowParts, day: Column | None) -> TableCounts:
        """`day` counts from 1970. Without it, every row counts as of the first day."""
        cells = cell_count(len(self.experiment.config.arms))
        sample = self._sample.drop_columns("shape")
        counting = Counting(len(parts.members), cells, sample, len(parts.values), len(parts.texts))
        with Cache() as cache:
            scanned = Scanned.of(self._rows(frame, parts, day), counting.scan, cache, counting.width)
            tally = add(scanned.tally, scanned.sent(count_shards(scanned.size)).total(counting.compare))

        def by_day(kind: str) -> dict[int, Any]:
            return {key[1]: value for key, value in tally.items() if isinstance(key, tuple) and key[0] == kind}

        days = by_day("ledger")
        rows = np.zeros((len(Reason), 2 + max([0, *days]), cells + 1))
        for number, counts in days.items():
            rows[:, number] = counts
        buckets = np.zeros((counting.ends, len(Reason), BUCKETS, cells)) + tally.get("buckets", 0)
        return TableCounts(Ledger(rows, buckets), self._by_side(by_day("day"), counting.ends > 1), tally)

    def _by_side(self, by_day: dict[int, Floats], is_pair: bool) -> list[DayCounts]:
        config, cells = self.experiment.config, cell_count(len(self.experiment.config.arms))
        counts = np.zeros((SIDES, len(FIGURES), 1 + max(by_day, default=0), cells))
        for day, figures in by_day.items():
            counts[:, :, day] = figures
        sampled_side, sampled_cell = columns(self._sample, "side", "cell")
        sides = []
        for side, figures in enumerate(counts):
            named = dict(zip(FIGURES, figures, strict=True))
            if self.experiment.clustered:  # the sample holds only a share of each cluster
                named["squares"] = named["sampled_rows"] + (named["squares"] - named["sampled_rows"]) / self.share
            own = 0 if is_pair and not config.edges.bipartite else side
            sizes = sums_by(sampled_cell[sampled_side == own].astype(int), None, cells)
            sides.append(DayCounts(**named, sizes=sizes, clustered=self.experiment.clustered))
        return sides
