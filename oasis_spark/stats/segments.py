"""Segments: the bands that a number is cut into, and the effects within each level."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import scipy  # which loads scipy.stats, a second's work, only once it is used

from oasis_spark.common.arrays import BUCKETS, Floats, Ints
from oasis_spark.common.limits import LEVELS
from oasis_spark.common.records import Record
from oasis_spark.groups.cells import measured_cell
from oasis_spark.stats.checks import ALARM, equal_shares_p_value
from oasis_spark.stats.effects import Effect, Estimates, MetricMeans, adjust, adjusted_p, effect_rows
from oasis_spark.stats.estimators import DesignSums, Registry
from oasis_spark.stats.newcomers import SEGMENT
from oasis_spark.stats.readout import Readout, read_out
from oasis_spark.stats.specification import LEAST_MEMBERS, Metric, Specification, has_enough_units, least_units
from oasis_spark.stats.sums import Encoder, Sums, member_counts
from oasis_spark.stats.variance import Errors

# ----------------------------------------------------------------------------------------------------------------------
# Bands of a number, such as a producer's size, each with enough members to be read out.

QUARTILES = (0.25, 0.5, 0.75)
_SIZE_QUANTILES = (0.5, 0.9, 0.99)  # the few largest producers have most of the audience


@dataclass(frozen=True)
class TraitSample:
    """Members in arms. All of them, unless they are so many that every band will be large enough."""

    values: Floats  # NaN where there is none
    cell: Ints
    bucket: Ints
    arms: int
    clustered: bool

    def units(self, low: float, high: float) -> int:
        """Return the fewest measured members, or buckets of clusters, that an arm has above `low` and up to `high`."""
        inside = (self.values > low) & (self.values <= high)
        by_arm = [self.bucket[inside & (self.cell == measured_cell(arm))] for arm in range(self.arms)]
        return min(len(np.unique(buckets) if self.clustered else buckets) for buckets in by_arm)


def _merged(cuts: list[float], sample: TraitSample) -> list[float]:
    """Merge the bands that are too small.

    While a band is too small, the smallest joins the smaller of its neighbours.
    """
    while cuts:
        sizes = [sample.units(low, high) for low, high in zip([-np.inf, *cuts], [*cuts, np.inf], strict=True)]
        band = int(np.argmin(sizes))
        if sizes[band] >= least_units(sample.clustered):
            break
        joins_lower = band == len(cuts) or (band > 0 and sizes[band - 1] < sizes[band + 1])
        cuts.pop(band - 1 if joins_lower else band)
    return cuts


def _quantiles(values: Floats, shares: tuple[float, ...]) -> list[float]:
    return np.quantile(values, shares, method="inverted_cdf").tolist() if len(values) else []


def size_cuts(sample: TraitSample) -> list[float]:
    """Return the upper end of each band but the last. Members with no audience are a band of their own."""
    return _merged(sorted({0.0, *_quantiles(sample.values[sample.values > 0], _SIZE_QUANTILES)}), sample)


def quartile_cuts(sample: TraitSample) -> list[float]:
    cuts = _quantiles(sample.values[~np.isnan(sample.values)], QUARTILES)
    return _merged(sorted({cut if cut.is_integer() else float(f"{cut:.6g}") for cut in cuts}), sample)


def band_names(
    cuts: list[float], spell: Callable[[float], str] | None, least: float | None = None, onward: str = "up"
) -> list[str]:
    """Name the bands between these cuts.

    `spell` writes a whole number, and is None where values can be fractions. `least` is the lowest, if known.
    """
    if not cuts:
        return ["all"]
    if spell is None:
        ends = [f"{cut:.15g}" for cut in cuts]
        return [f"up to {ends[0]}", *(f"over {low}, up to {high}" for low, high in pairwise(ends)), f"over {ends[-1]}"]

    def span(low: float, high: float) -> str:
        return spell(low) if low == high else f"{spell(low)} to {spell(high)}"

    first = f"up to {spell(cuts[0])}" if least is None else span(least, cuts[0])
    return [first, *(span(low + 1, high) for low, high in pairwise(cuts)), f"{spell(cuts[-1] + 1)} and {onward}"]


def whole_number(value: float) -> str:
    return f"{value:.0f}"


def has_large_values(sample: TraitSample) -> bool:
    """Say whether a number reads as a code: it has few values, and most members have one that is large enough alone."""
    values, counts = np.unique(sample.values[~np.isnan(sample.values)], return_counts=True)
    if len(values) > LEVELS:
        return False
    large = [sample.units(low, high) >= least_units(sample.clustered) for low, high in pairwise([-np.inf, *values])]
    return bool(2 * (counts * large).sum() >= counts.sum())


# ----------------------------------------------------------------------------------------------------------------------
# Effects within the levels of a segment, and whether they differ.
#
# A level is read out as an experiment of its own, on the columns and the caps of the whole. So any model that an
# estimator fits is learnt from that level's members alone.

NONE, OTHER = "(none)", "(other)"  # the levels of members with no value, and of those whose own level is too small


@dataclass(frozen=True, kw_only=True)
class SegmentEffect(Effect):
    """A row of `segments.csv`."""

    segment: str
    level: str


class LevelSize(Record):
    level: str
    members: int  # in all arms and groups
    read_out: bool  # or else it was too small
    weak_instruments: bool


class Difference(Record):
    """Tests that a segment's levels, or the weeks, all have the same headline effect, and all the same lift."""

    metric: str
    arm: str
    p_value: float | None
    p_adjusted: float | None
    lift_p_value: float | None
    lift_p_adjusted: float | None

    def is_clear(self, confidence: float) -> bool:
        """Say whether the lifts differ, or the effects where there are no lifts."""
        p = self.p_adjusted if self.lift_p_adjusted is None else self.lift_p_adjusted
        return p is not None and p < 1 - confidence


class SegmentSummary(Record):
    segment: str
    levels: list[LevelSize]
    differences: list[Difference]
    # That every group has the same share of each level. Adjusted for the number of segments.
    balance_p_value: float | None

    @property
    def is_balanced(self) -> bool:
        return self.balance_p_value is None or self.balance_p_value >= ALARM


@dataclass(frozen=True)
class Estimate:
    """One level's effect or lift, with what is needed to compare it with another's."""

    value: float
    std_error: float
    dof: float
    by_bucket: Floats  # each bucket's deviation, over the norm of them all. Empty if the error is not from the buckets

    def over(self, divisor: float) -> "Estimate":
        return replace(self, value=self.value / divisor, std_error=self.std_error / divisor)


ByMetricAndArm = dict[tuple[str, str], tuple[Estimate | None, Estimate | None]]  # the effect and the lift


@dataclass(frozen=True)
class LevelReadout:
    members: Floats  # (buckets, cells)
    effects: list[Effect]
    estimates: ByMetricAndArm
    weak: bool = False
    means: Estimates = field(default_factory=dict)  # only where the steps of a ramp are still to be combined


@dataclass(frozen=True)
class Whole:
    """What every level takes from the readout of all members."""

    encoder: Encoder
    spec: Specification
    buckets: Ints
    design_sums: DesignSums | None
    estimators: Registry
    keeps_means: bool = False


def _estimate(value: float | None, errors: Errors, means: MetricMeans) -> Estimate | None:
    norm = float(np.sqrt(np.sum(errors.moments(errors))))
    if value is None or not 0 < norm < np.inf:
        return None
    shared = np.empty(0) if errors.shared is None else errors.shared[:BUCKETS] / norm
    return Estimate(value, float(errors.standard_error()), float(means.rest.dof.min()), shared.astype(np.float32))


def _effect_and_lift(row: Effect, means: MetricMeans, arm: int) -> tuple[Estimate | None, Estimate | None]:
    errors, base, lift = means.effect_errors(arm), row.control_mean, None
    if base and row.lift is not None and row.lift_low is not None:
        lift = _estimate(row.lift, errors / abs(base) - means.rest.errors[0] * row.lift / base, means)
    return _estimate(row.effect, errors, means), lift


def read_out_level(sums: Sums, level: int, whole: Whole) -> LevelReadout:
    """Read out one level.

    A side of the graph on which the level is too small is left out, and so is a metric that has no other.
    """
    sums, spec = Sums.merge([sums], whole.buckets), whole.spec  # every level has the same rows, bucket by bucket
    counts = member_counts(sums.cross)
    has_values = spec.has_values & has_enough_units(counts, spec.clustered)[:, None]
    metrics = [metric for metric in spec.metrics if has_values[:, metric.columns].any()]
    if not metrics:
        return LevelReadout(counts.sum(axis=1), [], {})
    own = whole.design_sums and whole.design_sums.within(level)
    spec = replace(spec, metrics=metrics, has_values=has_values)
    readout = read_out(sums, whole.encoder, spec, whole.estimators, own)
    return level_readout(readout, counts.sum(axis=1), spec, whole.keeps_means)


def comparable(effects: list[Effect], means: Estimates, arms: list[str]) -> ByMetricAndArm:
    """Return each total effect and its lift, in the form in which they can be compared with others."""
    totals = (row for row in effects if row.headline)
    return {
        (row.metric, row.arm): _effect_and_lift(row, means[row.metric].total, arms.index(row.arm)) for row in totals
    }


def level_readout(readout: Readout, members: Floats, spec: Specification, keeps_means: bool = False) -> LevelReadout:
    estimates = comparable(readout.effects, readout.estimates, spec.arms)
    return LevelReadout(members, readout.effects, estimates, readout.is_weak, readout.estimates if keeps_means else {})


def with_means(level: LevelReadout, means: Estimates, spec: Specification) -> LevelReadout:
    """Return the level with the effects of other means."""
    effects = effect_rows(means, spec.arms, spec.options)
    return replace(level, effects=effects, estimates=comparable(effects, means, spec.arms))


def equality_test(estimates: Sequence[Estimate], buckets: int) -> float | None:
    """Return the p-value of Welch's test of equal means, extended to estimates that share consumers or clusters.

    With k estimates y and their covariance Σ, around their best common value m:

        Q = (y − m)ᵀ Σ⁻¹ (y − m)

    Σ has each level's own variance, and the correlations of the buckets' deviations. Q / (k − 1) follows an F law,
    after Welch's allowance for the error of the variances, and Hotelling's for that of the correlations.
    """
    k = len(estimates)
    if k < 2:
        return None
    y, errors, dof = np.array([(each.value, each.std_error, each.dof) for each in estimates]).T
    shared = np.zeros((k, BUCKETS))
    for row, each in zip(shared, estimates, strict=True):
        row[: len(each.by_bucket)] = each.by_bucket
    correlation, hotelling = np.eye(k), 1.0
    if shared.any() and buckets > 2 * k:  # fewer buckets cannot show the correlations
        correlation, hotelling = shared @ shared.T, (buckets - k + 1) / (buckets - 1)
        np.fill_diagonal(correlation, 1.0)
    precision, z, ones = np.linalg.pinv(correlation, rcond=1e-6, hermitian=True), y / errors, errors.min() / errors
    residual = z - ones * (ones @ precision @ z) / (ones @ precision @ ones)
    spread = np.sum((1 - ones**2 / np.sum(ones**2)) ** 2 / dof) / (k**2 - 1)
    f = hotelling * (residual @ precision @ residual) / (k - 1) / (1 + 2 * (k - 2) * spread)
    return max(float(scipy.stats.f.sf(f, k - 1, min(1 / (3 * spread), max(buckets - k, k)))), np.finfo(float).tiny)


def _balance(levels: Iterable[LevelReadout], segments: int) -> float | None:
    """Return a p-value that is small if the treatment can move members between levels, or decides whose value is
    missing.
    """
    members = [level.members for level in levels if level.members.sum() >= 2 * LEAST_MEMBERS]
    if len(members) < 2:
        return None
    return min(equal_shares_p_value(np.stack(members, axis=2)) * segments, 1.0)


def find_differences(
    parts: dict[str, list[ByMetricAndArm]], metrics: Sequence[Metric], spec: Specification, buckets: int
) -> dict[str, list[Difference]]:
    """Test whether the effects differ among each list's parts.

    A family of tests runs over all lists, metrics and arms.
    """

    def tested(name: str, key: tuple[str, str], scale: int) -> float | None:
        found = [each[key][scale] for each in parts[name] if key in each]
        return equality_test([each for each in found if each], buckets)

    tests = [(name, (metric.name, arm)) for name in parts for metric in metrics for arm in spec.arms[1:]]
    of_effects, of_lifts = ([tested(name, key, scale) for name, key in tests] for scale in range(2))
    adjusted, lifts_adjusted = (adjusted_p(each, spec.options.correction) for each in (of_effects, of_lifts))
    differences: dict[str, list[Difference]] = {name: [] for name in parts}
    for k, (name, (metric, arm)) in enumerate(tests):
        differences[name].append(
            Difference(
                metric=metric,
                arm=arm,
                p_value=of_effects[k],
                p_adjusted=adjusted[k],
                lift_p_value=of_lifts[k],
                lift_p_adjusted=lifts_adjusted[k],
            )
        )
    return differences


def compare_levels(
    segments: dict[str, dict[str, LevelReadout]], whole: Whole
) -> tuple[list[SegmentEffect], list[SegmentSummary]]:
    """Compare the levels, from the readouts by segment and level.

    A family of tests runs over all segments, levels, metrics and arms.
    """
    spec, correction = whole.spec, whole.spec.options.correction
    rows = [
        SegmentEffect(**vars(row), segment=segment, level=level)
        for segment, levels in segments.items()
        for level, readout in levels.items()
        for row in readout.effects
    ]
    parts = {segment: [each.estimates for each in levels.values()] for segment, levels in segments.items()}
    differences = find_differences(parts, spec.metrics, spec, len(whole.buckets))
    summaries = [
        SegmentSummary(
            segment=segment,
            levels=[
                LevelSize(
                    level=level,
                    members=round(each.members.sum()),
                    read_out=bool(each.effects),
                    weak_instruments=each.weak,
                )
                for level, each in levels.items()
            ],
            differences=differences[segment],
            # The treatment may change who turns up, and the newcomers' estimate allows for that.
            balance_p_value=None if segment == SEGMENT else _balance(levels.values(), len(segments)),
        )
        for segment, levels in segments.items()
    ]
    return adjust(rows, correction), summaries
