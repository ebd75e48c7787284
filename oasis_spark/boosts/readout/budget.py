"""The memory that boosts add to a readout. Most of it is for `dose` on observed feedback."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from oasis_spark.boosts.kind import ESTIMATORS
from oasis_spark.boosts.stats.members import (
    BoostedMembers,
    BoostPreview,
    Observed,
    ProducerSums,
    declared,
    exposure_ranges,
)
from oasis_spark.boosts.stats.moderators import Moderation
from oasis_spark.boosts.stats.received import FEEDBACK_TERMS, Audience, Received, Weighting
from oasis_spark.boosts.stats.subject import DesignFacts
from oasis_spark.common.arrays import BUCKETS, Floats
from oasis_spark.groups.cells import cell_count
from oasis_spark.readout.budget import Budget, Shape, Sizes, made_up_members
from oasis_spark.runtime.shards.gathering import SHARD_BYTES
from oasis_spark.runtime.shards.packing import MOST_SHARDS


@dataclass(frozen=True)
class FeedbackShape:
    """What the size of the sums depends on, beside the core's `Shape`."""

    moderators: int  # the columns that the user's give
    kinds: int  # of feedback
    pairs: int | None  # at most so many have feedback. None without a table of it
    observed: bool  # `dose` works from observed feedback
    design: DesignFacts


def _made_up_preview(shape: Shape, feedback: FeedbackShape) -> BoostPreview:
    """Return a preview with the right columns, and arbitrary numbers in them."""
    plain, design, arms = made_up_members(shape), feedback.design, shape.arms
    number = plain.values[:, 0]

    def columns(count: int) -> Floats:
        return np.tile(number[:, None], count)

    sums = ProducerSums(list(ESTIMATORS.values()), [None] * arms, np.ones(arms), design.pilot)
    received = Received(number, number, number, columns(arms * FEEDBACK_TERMS), columns(arms), columns(arms))
    members = BoostedMembers(
        **vars(plain),
        exposure=number,
        children=number,
        arm_children=number,
        degree=number,
        sums=declared(dict.fromkeys(sums.names, number)),
        direction=plain.bucket,
        jitter=number * design.jittered,
        tilts=columns(0 if design.pilot else arms - 1),
        moderators=columns(feedback.moderators),
        received=(received,) * (feedback.kinds if feedback.observed else 0),
    )
    observed = None
    if feedback.observed:
        weighting = Weighting(Audience(np.ones(BUCKETS), np.ones((BUCKETS, arms))), [1.0] * feedback.kinds, False)
        observed = Observed(weighting, Moderation.fit(members.degree, members.tilts, members.moderators))
    return BoostPreview(members, exposure_ranges(members, arms), observed, design.has_pool)


@dataclass(frozen=True)
class BoostBudget(Budget):
    feedback: FeedbackShape

    @classmethod
    def of(cls, budget: Budget, feedback: FeedbackShape) -> Self:
        return cls(**{field.name: getattr(budget, field.name) for field in fields(Budget)}, feedback=feedback)

    @cached_property
    def _preview(self) -> BoostPreview:
        return _made_up_preview(self.shape, self.feedback)

    @property
    def _terms(self) -> int:
        """Return how many terms a pair of a producer and a consumer has, as in `ConsumerSums`."""
        observed = self._preview.observed
        return self.shape.arms * self.feedback.kinds * (FEEDBACK_TERMS + observed.moderation.width) if observed else 0

    @cached_property
    def _sizes(self) -> Sizes:
        sizes, terms, shape = Sizes.of(self.shape, self._preview, self.estimators), self._terms, self.shape
        # The jackknife has a copy of the observed form's cross products for each bucket, and solves for all at once.
        cross = sizes.by_name.get("observed_cross", 0) // shape.sides
        return replace(
            sizes,
            fitting=max(sizes.fitting, int(3.5 * cross)),
            columns=sizes.columns + 32 * terms,
            newcomers=sizes.newcomers + 8 * BUCKETS * shape.sides * cell_count(shape.arms) * terms,
            design_sums=8 * terms * (BUCKETS + 1 + terms),
        )

    def _settings_to_cut(self) -> list[tuple[str, int, str, int]]:
        return [
            ("estimate.moderators", self.feedback.moderators, "column", 0),
            ("feedback.values", self.feedback.kinds, "kind", 1),
            *super()._settings_to_cut(),
        ]

    def _crossings_bytes(self, shards: int) -> float:
        """Return the size of a shard's `Crossings` for one day. They have a row for each two buckets and level."""
        pairs, producer_buckets = self.feedback.pairs or 0, BUCKETS if self.clustered else max(BUCKETS / shards, 1)
        rows = min((1 + self.segments) * pairs / shards, (1 + self.levels) * producer_buckets * BUCKETS)
        return 8 * self._terms * rows

    def least_shards(self) -> int:
        if self.feedback.pairs is not None and not self.feedback.observed:
            # Any feedback may yet turn out to call for the observed form of `dose`, whose arrays are the larger.
            return replace(self, feedback=replace(self.feedback, observed=True)).least_shards()
        # In a cluster design the crossings also pass through the JVM.
        room = SHARD_BYTES if self.clustered else max(self._task_bytes // 5, self._design_sums_bytes)
        shards = super().least_shards()
        while shards < MOST_SHARDS and self._crossings_bytes(shards) > room:
            shards *= 2
        return shards

    def _day_bytes(self, shards: int) -> int:
        are_shuffled = self.clustered or shards > BUCKETS  # the crossings are then kept until they are
        return super()._day_bytes(shards) + (math.ceil(2 * self._crossings_bytes(shards)) if are_shuffled else 0)
