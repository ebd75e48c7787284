"""How much memory a readout needs, worked out before its sums are taken.

Each setting has a limit of its own, but the sums grow with products of them: for each of 512 buckets they hold every
regression column's product with every other, and with every metric. So their size is held against two budgets:

    the driver's   its Python works on the sums of the whole experiment. It may use twice the memory of its JVM
    a task's       half of the JVM's memory for one core, and at least 500 MB

Whatever can be done in parts is cut to fit. What cannot is refused, with the settings to cut.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from pyspark.sql import SparkSession

from oasis_spark.common.arrays import BUCKETS
from oasis_spark.errors import InputError, counted
from oasis_spark.readout.inputs.experiment import Experiment
from oasis_spark.readout.inputs.traits import moderator_names, segment_names
from oasis_spark.runtime.driver import driver_bytes, heap_for_each_core, local_cores, require_driver_memory
from oasis_spark.runtime.shards.gathering import SHARD_BYTES
from oasis_spark.runtime.shards.packing import HOMES
from oasis_spark.stats.effects.sizes import Shape, Sizes
from oasis_spark.stats.sums.encoder import SAMPLE_MEMBERS

PASS_BYTES = 100_000_000  # of sums, that are fetched at once
_LEAST_TASK_BYTES = 500_000_000
_MOST_TASK_BYTES = 4_000_000_000  # a quarter of it must fit in one array of the JVM
_MOST_DAYS = 8  # that share a pass over the members


def pass_bytes(spark: SparkSession) -> int:
    """Return how much to fetch at once. The JVM copies a result many times, while it also holds the kept shards."""
    return min(PASS_BYTES, driver_bytes(spark) // 30)


@dataclass(frozen=True)
class Budget:
    """What a readout is known to need so far. It starts from the settings, and grows as the tables are opened."""

    spark: SparkSession
    shape: Shape
    members: int
    segments: int
    levels: int  # of all the segments
    clustered: bool
    counts_newcomers: bool

    @classmethod
    def from_settings(cls, spark: SparkSession, experiment: Experiment, has_feedback: bool) -> Self:
        """Take the least that the settings allow: one column for each moderator, and one level for each segment."""
        config, segments = experiment.config, len(segment_names(experiment.config))
        shape = Shape(
            arms=len(config.arms),
            sides=2 if config.edges.bipartite else 1,
            values=len(config.estimate.metrics or ()) or 1,
            covariates=len(set(config.estimate.covariates)),
            moderators=len(moderator_names(config)),
            kinds=max(len(config.feedback.kinds), 1),
            observed=has_feedback and experiment.needs_observed_feedback,
            pilot=experiment.pilot,
            has_pool=experiment.has_pool,
            has_jitter=experiment.jittered,
        )
        members, newcomers = sum(experiment.arm_sizes), experiment.newcomers.are_counted
        return cls(spark, shape, members, segments, segments, experiment.clustered, newcomers)

    def with_newcomers(self, experiment: Experiment, has_feedback: bool) -> Self:
        """Allow for the newcomers that the tables turned out to have."""
        found = replace(self, counts_newcomers=experiment.newcomers.are_counted)
        return found.with_shape(observed=has_feedback and experiment.needs_observed_feedback)

    def with_shape(self, **found: Any) -> Self:
        return replace(self, shape=replace(self.shape, **found))

    @cached_property
    def _sizes(self) -> Sizes:
        return Sizes.of(self.shape)

    @cached_property
    def _task_bytes(self) -> int:
        return min(max(heap_for_each_core(self.spark)[0] // 2, _LEAST_TASK_BYTES), _MOST_TASK_BYTES)

    @property
    def _sample_bytes(self) -> int:
        return min(self.members, SAMPLE_MEMBERS) * self._sizes.member

    @property
    def _consumers_bytes(self) -> int:
        """Return the size of the consumers' sums. Every shard gives these, for everyone and for each level."""
        return (1 + self.levels + self.counts_newcomers) * self._sizes.consumers

    @property
    def _level_bytes(self) -> int:
        """Return what a task needs to read out levels. A level's sums are as large as the whole's."""
        return self._sizes.sums + self._sizes.fitting + self._consumers_bytes if self.levels else 0

    @property
    def level_tasks(self) -> int:
        """Return how many tasks may read out levels. On one machine, a few tasks can have the idle cores' memory."""
        if self._level_bytes <= self._task_bytes:
            return self.levels
        return local_cores(self.spark) * self._task_bytes // self._level_bytes

    def _what_to_cut(self) -> str:
        shape = self.shape
        settings = [  # each with how many it has, what they are, and how many it cannot go below
            ("estimate.moderators", shape.moderators, "column", 0),
            ("feedback.values", shape.kinds, "kind", 1),
            ("estimate.metrics", shape.values, "metric", 1),
            ("estimate.covariates", shape.covariates, "covariate", 0),
            ("estimate.segments", self.segments, "segment", 0),
        ]
        return ", ".join(f"{name} ({counted(count, noun)})" for name, count, noun, least in settings if count > least)

    def require_room(self) -> Self:
        """Refuse a readout that cannot be cut to fit."""
        sizes, to_cut = self._sizes, self._what_to_cut()
        cure = f", or list fewer in {to_cut}" if to_cut else ""
        whole = [self._consumers_bytes, self._sample_bytes, sizes.newcomers * self.counts_newcomers]
        copies = 2 if self.counts_newcomers else 1  # counting them copies the sums
        held = copies * sizes.sums + sizes.fitting + sum(whole)
        what = f"This readout of {self.shape.arms} arms needs at least {held / 2**30:.1f} GB for its sums, and"
        require_driver_memory(self.spark, max(min(sizes.sums, pass_bytes(self.spark)), *whole), what, cure, held)

        # The consumers' sums are copied on their way from Python through the JVM.
        needed = max(4 * self._consumers_bytes, self._level_bytes if not self.level_tasks else 0)
        if needed > self._task_bytes:
            raised = f"Raise {heap_for_each_core(self.spark)[1]} to {9 * needed // 2**32 + 1}g for each core{cure}"
            raise InputError(
                f"This readout needs at least {needed / 2**30:.1f} GB in one task, which does not have that much."
                f" {raised if needed <= _MOST_TASK_BYTES else f'List fewer in {to_cut}'}."
            )
        return self

    def _crossings_bytes(self, pairs: int, shards: int) -> float:
        """Return the size of a shard's `Crossings` for one day. They have a row for each two buckets and level."""
        producer_buckets = BUCKETS if self.clustered else max(BUCKETS / shards, 1)
        rows = min((1 + self.segments) * pairs / shards, (1 + self.levels) * producer_buckets * BUCKETS)
        return 8 * self._sizes.terms * rows

    def least_shards(self, pairs: int) -> int:
        """Return how many shards the members need for a task's own arrays to fit. At most `pairs` have feedback."""
        shards, room = 1, max(self._task_bytes // 5, self._consumers_bytes)
        # In a cluster design the crossings also pass through the JVM.
        room = SHARD_BYTES if self.clustered else room
        while shards < HOMES and (
            self.members * self._sizes.columns / shards > self._task_bytes
            or self._crossings_bytes(pairs, shards) > room
        ):
            shards *= 2
        return shards

    def days_at_once(self, pairs: int, shards: int) -> int:
        """Return how many earlier days of the timeline may share a pass over the members."""
        day = replace(self, segments=0, levels=0)
        size = day._sizes.sums + day._sample_bytes + day._consumers_bytes
        if self.clustered or shards > BUCKETS:  # the crossings are then kept for a shuffle
            size += math.ceil(2 * day._crossings_bytes(pairs, shards))
        return min(max(2 * PASS_BYTES // size, 1), _MOST_DAYS)
