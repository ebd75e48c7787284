"""Every estimator on one experiment's sums, and the choice of the headline."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from oasis_spark.config import Estimate
from oasis_spark.inference.dose import DoseFit, curve_spread, dose
from oasis_spark.inference.effects import Effect, Metric, adjust, compare, control_of, in_units
from oasis_spark.inference.importance import importance
from oasis_spark.inference.means import MEASURED, SHADOW, Means, plain_by_bucket, plain_by_member
from oasis_spark.inference.members import Frame
from oasis_spark.inference.sums import Sums

WEAK_F = 10.0
DOSE_MEMBERS = 30  # in each group of an arm: with fewer, the first stage has more columns than it can fit


@dataclass(frozen=True)
class Question:
    """What to estimate, and what the design and the data allow."""

    arms: list[str]
    metrics: list[Metric]
    valued: NDArray[np.bool_]  # (sides, values): the sides of the graph on which each column has values
    settings: Estimate
    clustered: bool = False
    has_doses: bool = True
    has_shadow: bool = True  # shadow members' responses were exported

    def sides_of(self, metric: Metric) -> tuple[int, ...]:
        valued = self.valued[:, metric.columns].any(axis=1)
        return tuple(np.flatnonzero(valued).tolist()) if valued.any() else tuple(range(len(self.valued)))


@dataclass
class Estimates:
    """All estimators over one choice of sides."""

    means: dict[str, Means]
    methods: dict[str, str]  # the estimator that each row's numbers come from
    shadow_by_bucket: Means | None
    fits: list[DoseFit] = field(default_factory=list)
    weakness: str | None = None  # why `dose` fell back
    curve_share: float = 0.0  # of the variance of `dose` that the feedback curve accounts for, at most

    def headline(self, wanted: str) -> str:
        return next(name for name in (wanted, "dose", "importance") if name in self.methods)


@dataclass(frozen=True)
class Readout:
    effects: list[Effect]
    by_sides: dict[tuple[int, ...], Estimates]


def _estimate(sums: Sums, frame: Frame, question: Question, sides: tuple[int, ...]) -> Estimates:
    layout = frame.layout
    by_side = sums.cross[:, list(sides)]
    cross, squares = by_side.sum(axis=1), sums.squares[list(sides)].sum(axis=0)
    counts = by_side[..., 0, 0].sum(axis=0)
    has_shadow = question.has_shadow and counts.sum(axis=0)[SHADOW::2].min() >= 2

    def plain(role: int) -> Means:
        if question.clustered:
            return plain_by_bucket(cross, layout, role)
        return plain_by_member(cross, squares, layout, role)

    means = {"unadjusted": plain(MEASURED)}
    # The consumers of a bipartite graph have no exposure to reweight.
    means["importance"] = means["unadjusted"]
    if 0 in sides:
        draws, seed = question.settings.bootstrap, question.settings.seed
        means["importance"] = importance(cross, sums.bins, sums.moments, frame.grids, layout, draws, seed)
    if has_shadow:
        means["classic"] = plain(SHADOW)
    shadow_by_bucket = plain_by_bucket(cross, layout, SHADOW) if has_shadow else None
    result = Estimates(means, {name: name for name in means}, shadow_by_bucket)
    if not (question.has_doses and question.has_shadow):
        return result

    if counts[:, MEASURED::2].min() < 2:
        result.weakness = "an arm has fewer than two measured members on one side of the graph"
    else:
        means["dose"], result.fits = dose(by_side, layout, question.settings.include_shadow)
        result.weakness = _weakness(result.fits, counts[0], question.arms)
    result.methods["dose"] = "dose"
    if result.weakness:
        result.methods["dose"] = "unadjusted" if question.clustered else "importance"
        means["dose"] = means[result.methods["dose"]]
    elif 0 in sides and sums.sways.any():
        curve = curve_spread(by_side, sums.sways, result.fits, layout, question.settings.include_shadow)
        means["dose"] = replace(means["dose"], spread=np.concatenate([means["dose"].spread, curve]))
        own, total = (np.sum((s[:, 1:] - s[:, :1]) ** 2, axis=0) for s in (curve, means["dose"].spread))
        result.curve_share = float(np.max(own / np.where(total > 0, total, 1)))
    return result


def _weakness(fits: list[DoseFit], counts: NDArray[np.float64], arms: list[str]) -> str | None:
    for name, fit, (measured, shadow) in zip(arms, fits, counts.reshape(-1, 2), strict=True):
        if fit.strength is None:
            continue
        if not shadow:
            return f'arm "{name}" has no shadow group'
        if min(measured, shadow) < DOSE_MEMBERS:
            return f'arm "{name}" has only {measured:.0f} measured and {shadow:.0f} shadow members'
        if fit.strength < WEAK_F:
            return f'the first-stage F of arm "{name}" is {fit.strength:.1f}, below {WEAK_F:.0f}'
    return None


def read_out(sums: Sums, frame: Frame, question: Question) -> Readout:
    choices = {question.sides_of(metric) for metric in question.metrics}
    by_sides = {sides: _estimate(sums, frame, question, sides) for sides in sorted(choices)}
    effects = [
        effect
        for metric in question.metrics
        for arm in range(1, len(question.arms))
        for effect in _effects(by_sides[question.sides_of(metric)], metric, arm, frame, question)
    ]
    return Readout(adjust(effects, question.settings.correction), by_sides)


def _effects(estimates: Estimates, metric: Metric, arm: int, frame: Frame, question: Question) -> list[Effect]:
    headline = estimates.headline(question.settings.estimator)
    labels = (metric.name, question.arms[arm])
    rows = []
    for name in ("dose", "importance", "unadjusted", "classic"):
        if name in estimates.methods:
            offset, means = in_units(estimates.means[name], metric, frame.values)
            row = compare((*labels, name), means, offset, arm, question.settings.confidence, control_of(means, offset))
            rows.append(replace(row, headline=name == headline, method=estimates.methods[name]))
    if estimates.shadow_by_bucket and headline != "classic":
        offset, ours = in_units(estimates.means[headline], metric, frame.values)
        # `dose` also uses the shadow members, so its difference from `classic` is taken bucket by bucket.
        classic = estimates.shadow_by_bucket if ours.by_bucket else estimates.means["classic"]
        network = ours - in_units(classic, metric, frame.values)[1]
        base, spread = control_of(ours, offset)
        control = base, np.pad(spread, (0, len(network.spread) - len(spread)))
        row = compare((*labels, "network"), network, 0.0, arm, question.settings.confidence, control)
        rows.append(replace(row, method=f"{estimates.methods[headline]} - classic"))
    return rows
