"""How much memory a readout needs, worked out before its sums are taken.

Each setting has a limit of its own, but the sums grow with products of them: for each of 512 buckets they hold every
regression column's product with every other, and with every metric. So their size is held against two budgets:

    the driver's   its Python works on the sums of the whole experiment. It may use twice the memory of its JVM
    a task's       half of the JVM's memory for one core, and at least 500 MB

Whatever can be done in parts is cut to fit. What cannot is refused, with the settings to cut.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from pyspark.sql import SparkSession

from oasis_spark.common.arrays import BUCKETS
from oasis_spark.errors import InputError, counted
from oasis_spark.groups.cells import cell_count
from oasis_spark.readout.experiment import Experiment
from oasis_spark.readout.population import Recorded
from oasis_spark.readout.traits import segment_names
from oasis_spark.runtime.memory import driver_bytes, heap_for_each_core, local_cores, require_driver_memory
from oasis_spark.runtime.shards.packing import MOST_SHARDS
from oasis_spark.stats.estimators import Registry
from oasis_spark.stats.members import Members
from oasis_spark.stats.sums import SAMPLE_MEMBERS, Encoder, PlainPreview, Preview, Sums, size_in_bytes

# ----------------------------------------------------------------------------------------------------------------------
# How large a readout's sums will be. They are measured on made-up members, so every estimator's own are counted.


@dataclass(frozen=True, kw_only=True)
class Shape:
    """The numbers of columns that the size of the sums depends on. The number of members plays no part."""

    arms: int
    sides: int
    values: int
    covariates: int
    design_features: int


def made_up_members(shape: Shape) -> Members:
    """Return two members of each cell, with the right columns and arbitrary numbers in them."""
    cell = np.arange(2 * cell_count(shape.arms)) // 2
    number, zeros = np.linspace(1, len(cell), len(cell))[:, None], np.zeros(len(cell), int)
    widths = shape.values, shape.design_features, shape.covariates
    return Members(zeros, zeros, cell, *(np.tile(number, width) for width in widths))


def _array_bytes(value: Any) -> int:
    """Return the size of all the arrays in a record, however deeply they lie."""
    if isinstance(value, np.ndarray):
        return value.nbytes
    parts = value if isinstance(value, tuple) else (value if isinstance(value, dict) else vars(value)).values()
    return sum(map(_array_bytes, parts))


@dataclass(frozen=True)
class Sizes:
    """How many bytes each part of a readout takes."""

    sums: int  # the whole experiment's `Sums`
    by_name: dict[str, int]  # the part of that which is each of `Sums.by_bucket`
    fitting: int  # what the estimators need beside those, while they work on them
    member: int  # one member's row
    columns: int  # about what a task works with for one member
    newcomers: int  # their totals
    design_sums: int = 0  # those of one level

    @classmethod
    def of(cls, shape: Shape, preview: Preview, estimators: Registry) -> Self:
        """Measure the sizes on a preview of made-up members."""
        encoder = Encoder.fit(preview, estimators, np.ones((shape.sides, shape.values), bool), None)
        one_bucket, member = Sums.of(preview.sample[:1], encoder), _array_bytes(preview.sample[:1])
        sums = size_in_bytes(one_bucket)
        return cls(
            sums=sums,
            by_name={name: BUCKETS * each.nbytes for name, each in one_bucket.by_bucket.items()},
            fitting=int(0.7 * sums),
            member=member,
            columns=2 * member + 16 * encoder.positions.width,
            newcomers=8 * BUCKETS * shape.sides * cell_count(shape.arms) * (1 + shape.values),
        )


PASS_BYTES = 100_000_000  # of sums, that are fetched at once
_LEAST_TASK_BYTES = 500_000_000
_MOST_TASK_BYTES = 4_000_000_000  # a quarter of it must fit in one array of the JVM
_MOST_DAYS = 8  # that share a pass over the members


def pass_bytes(spark: SparkSession) -> int:
    """Return how much to fetch at once. The JVM copies a result many times, while it also holds the kept shards."""
    return min(PASS_BYTES, driver_bytes(spark) // 30)


@dataclass(frozen=True)
class Budget:
    """What a readout is known to need so far. It starts from the settings, and grows as the tables are opened.

    A kind of design whose sums are larger allows for them in a subclass.
    """

    spark: SparkSession
    estimators: Registry
    shape: Shape
    members: int
    segments: int
    levels: int  # of all the segments
    clustered: bool
    counts_newcomers: bool

    @classmethod
    def from_settings(cls, spark: SparkSession, experiment: Experiment, recorded: Recorded) -> Self:
        """Take the least that the settings allow, such as one level for each segment."""
        config, segments = experiment.config, len(segment_names(experiment.config))
        shape = Shape(
            arms=len(config.arms),
            sides=2 if config.edges.bipartite else 1,
            values=len(config.estimate.metrics or ()) or 1,
            covariates=len(set(config.estimate.covariates)),
            design_features=len(recorded.features),
        )
        members, newcomers = sum(experiment.arm_sizes), experiment.newcomers.are_counted
        return cls(spark, config.kind.estimators, shape, members, segments, segments, experiment.clustered, newcomers)

    @cached_property
    def _sizes(self) -> Sizes:
        return Sizes.of(self.shape, PlainPreview(made_up_members(self.shape), self.shape.arms), self.estimators)

    @cached_property
    def _task_bytes(self) -> int:
        return min(max(heap_for_each_core(self.spark)[0] // 2, _LEAST_TASK_BYTES), _MOST_TASK_BYTES)

    @property
    def _sample_bytes(self) -> int:
        return min(self.members, SAMPLE_MEMBERS) * self._sizes.member

    @property
    def _design_sums_bytes(self) -> int:
        """Return the size of the design's own sums. Every shard gives these, for everyone and for each level."""
        return (1 + self.levels + self.counts_newcomers) * self._sizes.design_sums

    @property
    def _level_bytes(self) -> int:
        """Return what a task needs to read out levels. A level's sums are as large as the whole's."""
        return self._sizes.sums + self._sizes.fitting + self._design_sums_bytes if self.levels else 0

    @property
    def level_tasks(self) -> int:
        """Return how many tasks may read out levels. On one machine, a few tasks can have the idle cores' memory."""
        if self._level_bytes <= self._task_bytes:
            return self.levels
        return local_cores(self.spark) * self._task_bytes // self._level_bytes

    def _settings_to_cut(self) -> list[tuple[str, int, str, int]]:
        """List each setting with how many things it names, what they are, and how many it cannot go below."""
        return [
            ("estimate.metrics", self.shape.values, "metric", 1),
            ("estimate.covariates", self.shape.covariates, "covariate", 0),
            ("estimate.segments", self.segments, "segment", 0),
        ]

    def require_room(self) -> Self:
        """Refuse a readout that cannot be cut to fit."""
        sizes, settings = self._sizes, self._settings_to_cut()
        to_cut = ", ".join(f"{name} ({counted(count, noun)})" for name, count, noun, least in settings if count > least)
        cure = f", or list fewer in {to_cut}" if to_cut else ""
        whole = [self._design_sums_bytes, self._sample_bytes, sizes.newcomers * self.counts_newcomers]
        copies = 2 if self.counts_newcomers else 1  # counting them copies the sums
        held = copies * sizes.sums + sizes.fitting + sum(whole)
        what = f"This readout of {self.shape.arms} arms needs at least {held / 2**30:.1f} GB for its sums, and"
        require_driver_memory(self.spark, max(min(sizes.sums, pass_bytes(self.spark)), *whole), what, cure, held)

        # The design's own sums are copied on their way from Python through the JVM.
        needed = max(4 * self._design_sums_bytes, self._level_bytes if not self.level_tasks else 0)
        if needed > self._task_bytes:
            raised = f"Raise {heap_for_each_core(self.spark)[1]} to {9 * needed // 2**32 + 1}g for each core{cure}"
            raise InputError(
                f"This readout needs at least {needed / 2**30:.1f} GB in one task, which does not have that much."
                f" {raised if needed <= _MOST_TASK_BYTES else f'List fewer in {to_cut}'}."
            )
        return self

    def least_shards(self) -> int:
        """Return how many shards the members need for a task's own arrays to fit."""
        shards = 1
        while shards < MOST_SHARDS and self.members * self._sizes.columns / shards > self._task_bytes:
            shards *= 2
        return shards

    def _day_bytes(self, shards: int) -> int:
        """Return what is held for each day that is being read out."""
        return self._sizes.sums + self._sample_bytes + self._design_sums_bytes

    def days_at_once(self, shards: int) -> int:
        """Return how many earlier days of the timeline may share a pass over the members."""
        size = replace(self, segments=0, levels=0)._day_bytes(shards)
        return min(max(2 * PASS_BYTES // size, 1), _MOST_DAYS)
