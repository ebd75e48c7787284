"""How large a readout's sums will be. They are measured on made-up members, so every estimator's own are counted."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from oasis_spark.common.arrays import BUCKETS
from oasis_spark.groups.cells import cell_count
from oasis_spark.stats.estimators import ESTIMATORS
from oasis_spark.stats.exposure.audience import Audience
from oasis_spark.stats.exposure.basis import FEEDBACK_TERMS
from oasis_spark.stats.exposure.marginals import Received, Weighting
from oasis_spark.stats.exposure.model import Observed
from oasis_spark.stats.exposure.moderators import Moderation
from oasis_spark.stats.exposure.producer_sums import ProducerSums, declared
from oasis_spark.stats.sums.by_bucket import Sums, size_in_bytes
from oasis_spark.stats.sums.encoder import Encoder, Preview
from oasis_spark.stats.sums.members import Members, exposure_ranges


@dataclass(frozen=True, kw_only=True)
class Shape:
    """All that the size of the sums depends on. The number of members plays no part."""

    arms: int
    sides: int
    values: int
    covariates: int
    moderators: int  # the columns that the user's give
    kinds: int  # of feedback
    observed: bool  # `dose` works from observed feedback
    pilot: bool
    has_pool: bool
    has_jitter: bool


def _made_up(shape: Shape) -> Members:
    """Return two members of each cell, with the right columns and arbitrary numbers in them."""
    cell = np.arange(2 * cell_count(shape.arms)) // 2
    number, zeros = np.linspace(1, len(cell), len(cell)), np.zeros(len(cell), int)

    def columns(count: int) -> np.ndarray:
        return np.tile(number[:, None], count)

    sums = ProducerSums(list(ESTIMATORS.values()), [None] * shape.arms, np.ones(shape.arms), shape.pilot)
    by_arm = columns(shape.arms)
    single: dict[str, Any] = dict.fromkeys(("bucket", "side", "direction"), zeros)
    single |= dict.fromkeys(("exposure", "children", "arm_children", "degree"), number)
    return Members(
        **single,
        cell=cell,
        graph_features=columns(0 if shape.pilot else 2 + shape.arms),
        covariates=columns(shape.covariates),
        values=columns(shape.values),
        sums=declared(dict.fromkeys(sums.names, number)),
        jitter=number * shape.has_jitter,
        tilts=columns(0 if shape.pilot else shape.arms - 1),
        moderators=columns(shape.moderators),
        received=(Received(number, number, number, columns(shape.arms * FEEDBACK_TERMS), by_arm, by_arm),)
        * (shape.kinds if shape.observed else 0),
    )


@dataclass(frozen=True)
class Sizes:
    """All but `terms` are in bytes."""

    sums: int  # the whole experiment's `Sums`
    fitting: int  # what the estimators need beside those, while they work on them
    member: int  # one member's row
    columns: int  # about what a task works with for one member
    newcomers: int  # their totals
    terms: int  # how many a pair of a producer and a consumer has, as in `ConsumerSums`

    @classmethod
    def of(cls, shape: Shape) -> Self:
        members, observed, terms = _made_up(shape), None, 0
        if shape.observed:
            moderation = Moderation.fit(members.degree, members.tilts, members.moderators)
            audience = Audience(np.ones(BUCKETS), np.ones((BUCKETS, shape.arms)))
            observed = Observed(Weighting(audience, [1.0] * shape.kinds, False), moderation)
            terms = shape.arms * shape.kinds * (FEEDBACK_TERMS + moderation.width)
        preview = Preview(members, exposure_ranges(members, shape.arms), observed, shape.has_pool)
        encoder = Encoder.fit(preview, ESTIMATORS, np.ones((shape.sides, shape.values), bool), None)
        one_bucket = Sums.of(members[:1], encoder)
        sums = size_in_bytes(one_bucket)
        # The jackknife has a copy of the observed form's cross products for each bucket, and solves for all at once.
        cross = BUCKETS * one_bucket.by_bucket["observed_cross"][:, 0].nbytes if observed else 0

        arrays = [each for each in vars(members).values() if isinstance(each, np.ndarray)]
        arrays += [*members.sums.values(), *(each for kind in members.received for each in vars(kind).values())]
        member = sum(each[:1].nbytes for each in arrays)
        return cls(
            sums=sums,
            fitting=int(max(3.5 * cross, 0.7 * sums)),
            member=member,
            columns=2 * member + 16 * (encoder.positions.width + 2 * terms),
            newcomers=8 * BUCKETS * shape.sides * cell_count(shape.arms) * (1 + shape.values + terms),
            terms=terms,
        )

    @property
    def consumers(self) -> int:
        """Return the size of one level's `ConsumerSums`."""
        return 8 * self.terms * (BUCKETS + 1 + self.terms)
