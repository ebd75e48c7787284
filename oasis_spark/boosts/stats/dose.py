"""dose: correct each arm's response for the feedback that it lacks, along a curve learnt from randomised exposure.

It has two forms. Each has its equations in one module, and its columns in another:

    logged     where the feedback falls on the design's edges, and every arm's score is known for each
    observed   where it falls on other pairs too, or the scores are a pilot's
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from oasis_spark.boosts.stats import dose_logged, dose_observed
from oasis_spark.boosts.stats.consumers import Consumers, two_way_clustered
from oasis_spark.boosts.stats.dose_logged import LoggedColumns
from oasis_spark.boosts.stats.dose_observed import ObservedFit
from oasis_spark.boosts.stats.doses import ResponseCurve, edge_doses
from oasis_spark.boosts.stats.first_round import ObservedColumns
from oasis_spark.boosts.stats.importance import Importance
from oasis_spark.boosts.stats.members import ArmEdges, BoostEstimator, BoostPreview, NewcomerRows
from oasis_spark.boosts.stats.moderators import Moderation
from oasis_spark.boosts.stats.received import ShiftReader, moderated
from oasis_spark.common.arrays import Floats
from oasis_spark.groups.cells import MEASURED, SHADOW, cell_count
from oasis_spark.stats.estimators import Aggregates, Fallback, Fit, Unadjusted
from oasis_spark.stats.newcomers import NewcomerEncoder
from oasis_spark.stats.specification import LEAST_MEMBERS
from oasis_spark.stats.sums import Encoder
from oasis_spark.stats.variance import Means

WEAK_F = 10.0
# On observed feedback, where the first stage must predict counts and so has a lower F:
LOW_F = 1.5
_CLEAR_CHANGE_Z = 3.0


@dataclass(frozen=True)
class DoseFit(Fit):
    by_arm: list[ResponseCurve] = field(default_factory=list)  # the response curve, on the first of the sides
    curve_share: float = 0.0  # the most of any effect's variance that the feedback curve accounts for
    observed: ObservedFit | None = None  # for the producers, where it works from observed feedback

    @property
    def low_first_stage(self) -> float | None:
        """Return the first-stage F if it is under LOW_F, where a launch clearly changes the observed feedback."""
        if not self.observed or not self.observed.feedback_z > _CLEAR_CHANGE_Z:
            return None
        first_stage_f = self.by_arm[0].first_stage_f
        return first_stage_f if first_stage_f is not None and first_stage_f < LOW_F else None

    @property
    def is_weak(self) -> bool:
        """Say whether `dose` fell back, or leans toward a plain regression where that matters."""
        return isinstance(self.means, Fallback) or self.low_first_stage is not None

    @property
    def newcomer_correction(self) -> "FeedbackCorrection | None":
        return FeedbackCorrection(self.observed.slopes) if self.observed else None


class Dose(BoostEstimator):
    name = "dose"
    description = (
        "Measured members, corrected for the exposure that they missed, by a curve learnt from random variation."
    )
    groups = (MEASURED, SHADOW)

    def edge_terms(self, edges: ArmEdges) -> dict[str, Floats]:
        return vars(edge_doses(edges))

    def reduction(self, preview: BoostPreview) -> LoggedColumns | ObservedColumns:
        if preview.observed:
            return ObservedColumns.fit(preview.sample, preview.observed, preview.has_pool)
        return LoggedColumns.fit(preview)

    def is_available(self, data: Aggregates) -> bool:
        return data.spec.has_shadow

    def fit(self, data: Aggregates) -> DoseFit:
        stand_in = Unadjusted.name if data.spec.clustered else Importance.name
        if data.counts[:, MEASURED].min() < 2:
            return DoseFit(Fallback(stand_in, "an arm has fewer than two measured members on one side of the graph"))
        if columns := observed_columns(data.encoder):
            means, found = dose_observed.estimate(data, columns)
            curves = [ResponseCurve(found.slopes, found.first_stage_f, found.misfits)] if found else []
            fit = DoseFit(means, curves * data.encoder.arms, observed=found)
        else:
            fit = DoseFit(*dose_logged.estimate(data))
        reason = _why_weak(fit.by_arm, data)
        return DoseFit(Fallback(stand_in, reason), fit.by_arm) if reason else fit


def dose_columns(encoder: Encoder) -> LoggedColumns | ObservedColumns:
    columns = encoder.reductions[Dose.name]
    assert isinstance(columns, LoggedColumns | ObservedColumns)
    return columns


def observed_columns(encoder: Encoder) -> ObservedColumns | None:
    """Return the columns for observed feedback, or None where `dose` works from the design's edges."""
    columns = dose_columns(encoder)
    return columns if isinstance(columns, ObservedColumns) else None


def _why_weak(by_arm: list[ResponseCurve], data: Aggregates) -> str | None:
    """Say why `dose` must fall back, or return None.

    On observed feedback the other estimators are no refuge, so a low F is only warned of, and jitter can replace
    shadows.
    """
    counts, is_observed = data.counts[0], observed_columns(data.encoder) is not None
    for name, fit, measured, shadow in zip(data.spec.arms, by_arm, counts[MEASURED], counts[SHADOW], strict=False):
        if fit.first_stage_f is None:
            continue
        if not shadow and not (is_observed and fit.first_stage_f):
            return f'arm "{name}" has no shadow group'
        if (measured if is_observed else min(measured, shadow)) < LEAST_MEMBERS:
            return f'arm "{name}" has only {measured:.0f} measured and {shadow:.0f} shadow members'
        if not is_observed and fit.first_stage_f < WEAK_F:
            return (
                f'the signal strength (the first-stage F) of arm "{name}" is {fit.first_stage_f:.1f}, below'
                f" {WEAK_F:.0f}"
            )
    return None


def newcomers_moderators(given: Floats, moderation: Moderation) -> Floats:
    unknown = np.full((len(given), len(moderation.tilt_columns)), np.nan)
    return moderation(np.full(len(given), np.nan), unknown, given)


@dataclass(frozen=True)
class ShiftEncoder(NewcomerEncoder):
    """Gives each newcomer the shift in its feedback that a launch of each arm would bring."""

    moderation: Moderation
    readers: list[ShiftReader]  # for each kind of feedback. There are none where `dose` works from the design's edges

    @classmethod
    def fit(cls, sample: NewcomerRows, encoder: Encoder) -> Self:
        constant, observed = np.ones((len(sample.cell), 1)), observed_columns(encoder)
        scales = [each.scale for each in observed.readers] if observed else []
        readers = [
            ShiftReader.fit(received, sample.cell, constant, scale, encoder.arms)
            for received, scale in zip(sample.received, scales, strict=True)
        ]
        return cls(encoder.sides, cell_count(encoder.arms), encoder.values, dose_columns(encoder).moderation, readers)

    def further_columns(self, rows: NewcomerRows) -> Floats:
        if not self.readers:
            return super().further_columns(rows)
        constant, pairs = np.ones((len(rows.cell), 1)), zip(self.readers, rows.received, strict=True)
        shifts = np.stack([reader(received, rows.cell, constant) for reader, received in pairs], axis=2)
        shifts = moderated(shifts, newcomers_moderators(rows.moderators, self.moderation)[:, None, None])
        return shifts.reshape(len(shifts), int(np.prod(shifts.shape[1:])))


@dataclass(frozen=True)
class FeedbackCorrection:
    """Corrects the newcomers for the feedback that they lack.

    With s_r for arm r's share of the hash, and s for all arms':

        total_r = Σ_(arm r) (Y + shift_0·β) / s_r + Σ_(all arms) (shift_r − shift_0)·β / s

    In a cluster design it is Σ_(arm r) (Y + shift_r·β) / s_r. No boost is needed for a newcomer, so β is borrowed from
    the known producers, at their average size and tilt.
    """

    slopes: Floats  # β, on the jackknife's samples

    def totals(self, own: Floats, everyone: Floats, data: Aggregates) -> Floats:
        arms = np.arange(own.shape[1])
        mine, all_arms = own.reshape(len(own), len(arms), len(arms), -1), everyone.reshape(len(own), len(arms), -1)
        shifts = mine[:, arms, arms] if data.spec.clustered else mine[:, :, 0] + all_arms - all_arms[:, :1]
        return shifts @ self.slopes

    def with_errors(self, means: Means, data: Aggregates, shares: Floats, members: float) -> Means:
        if not isinstance(data.design_sums, Consumers):
            return means
        scale = 1 / shares if data.spec.clustered else np.ones(len(shares))
        return two_way_clustered(means, data.design_sums, data.sums.buckets, self.slopes[0], scale / members)
