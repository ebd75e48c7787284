"""What is known of each member in an arm, and the scales that turn it into regression columns."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from oasis_spark.arrays import Floats, Ints
from oasis_spark.inference.spline import TERMS, Spline

BUCKETS = 512
SAMPLE_MEMBERS = 100_000  # enough to place knots, grids and caps
NODES = 256


@dataclass(frozen=True)
class Members:
    """A batch of members in arms. The first axis of every array runs over members."""

    bucket: Ints  # a random one of BUCKETS, the same for all of a cluster
    side: Ints  # 1 for the consumers of a bipartite graph, otherwise 0
    cell: Ints
    traits: Floats  # degrees and total probabilities from before the experiment
    covariates: Floats
    values: Floats  # the columns that metrics are made of
    doses: Floats  # as `DOSES` names them
    direction: Ints  # of its sways, at random
    jitter: Floats  # in proportion to the jitter that the design added to its target. 0 unless it is measured
    exposure: Floats  # Z_i
    children: Floats  # d
    arm_children: Floats  # k: the children that share the member's arm
    arm_exposure: Floats  # Σ Z_ij over those k
    arm_squares: Floats  # Σ Z_ij² over those k

    def __getitem__(self, index: Any) -> "Members":
        return Members(*(getattr(self, field.name)[index] for field in fields(self)))

    def steerable(self, arm: int) -> NDArray[np.bool_]:
        """The arm's measured members that have an outgoing edge: those whose exposure has a density."""
        return (self.cell == 2 * arm) & (self.children > 0)


@dataclass(frozen=True)
class DoseBasis:
    """B(dose): a spline in log1p(dose / unit)."""

    unit: float
    spline: Spline

    @classmethod
    def over(cls, usual: Floats) -> Self:
        positive = usual[usual > 0]
        unit = float(np.median(positive)) / 4 if len(positive) else 1.0
        return cls(unit, Spline.over(np.log1p(positive / unit)))

    def __call__(self, dose: Floats) -> Floats:
        return self.spline.terms(np.log1p(dose / self.unit)).T

    def slope(self, dose: Floats) -> Floats:
        return (self.spline.slopes(np.log1p(dose / self.unit)) / (self.unit + dose)).T


@dataclass(frozen=True)
class Grid:
    """Where an arm's exposures are binned: evenly in the bulk, and ever wider in a heavy tail."""

    nodes: Floats
    bandwidth: float
    centre: float
    low: float
    high: float

    @classmethod
    def over(cls, sample: Floats, low: float, high: float, members: float) -> Self:
        sample = sample if len(sample) else np.array([low, high])
        first, centre, third = np.quantile(sample, [0.25, 0.5, 0.75])
        size = max(abs(low), abs(high)) or 1.0
        spreads = [s for s in ((third - first) / 1.34, sample.std()) if s > 1e-9 * size]
        spread = min(spreads, default=1e-6 * size)
        bandwidth = 0.9 * spread * max(members, 1) ** -0.2  # Silverman's rule
        ends = np.arcsinh((np.array([low - 4 * bandwidth, high + 4 * bandwidth]) - centre) / spread)
        nodes = centre + spread * np.sinh(np.linspace(ends[0], ends[1], NODES))
        return cls(nodes, float(bandwidth), float(centre), low, high)


@dataclass(frozen=True)
class Scale:
    """Centres and scales columns, so that no result depends on their offset or units."""

    centre: Floats
    unit: Floats
    low: Floats
    high: Floats

    @classmethod
    def over(cls, sample: Floats, winsorize: float | None = None) -> Self:
        low, high = np.full((2, sample.shape[1]), [[-np.inf], [np.inf]])
        if winsorize:
            low, high = np.quantile(sample, [1 - winsorize, winsorize], axis=0, method="nearest")
            # Capping a rare event at its own quantile would erase it.
            rare = low == high
            low, high = np.where(rare, -np.inf, low), np.where(rare, np.inf, high)
        capped = sample.clip(low, high)
        centre = np.median(capped, axis=0)
        unit = np.abs(capped - centre).mean(axis=0)
        return cls(centre, np.where(unit > 0, unit, 1.0), low, high)

    def __call__(self, columns: Floats) -> Floats:
        return (columns.clip(self.low, self.high) - self.centre) / self.unit


@dataclass(frozen=True)
class Layout:
    """Which regression columns are which. Column 0 is the constant."""

    covariates: Ints
    traits: Ints  # the covariates, then the design's traits and their squares
    usual: Ints
    target: Ints
    shock: Ints
    jitter: Ints  # none unless the design had it
    miss: Ints  # B(served) − B(target)
    width: int

    @classmethod
    def of(cls, covariates: int, traits: int, jittered: bool) -> Self:
        end = 1 + covariates + 2 * traits
        usual, target, shock, miss = (end + np.arange(4 * TERMS)).reshape(4, TERMS)
        width = end + (4 + jittered) * TERMS
        jitter = np.arange(end + 4 * TERMS, width)
        return cls(np.arange(1, 1 + covariates), np.arange(1, end), usual, target, shock, jitter, miss, width)


@dataclass(frozen=True)
class Frame:
    """Everything that must be fixed before members can be reduced to sums."""

    sides: int
    layout: Layout
    traits: Scale
    covariates: Scale
    values: Scale
    bases: list[DoseBasis]
    grids: list[Grid]

    @classmethod
    def over(cls, sample: Members, sides: int, ranges: Floats, winsorize: float | None, valued: Any) -> Self:
        """`ranges` has each arm's least and greatest exposure, and its count, over all its steerable members.

        `valued[side, column]` says where a column has values, and so which members set its scale and its caps.
        """
        scales = []
        for column in range(sample.values.shape[1]):
            chosen = valued[sample.side, column]
            scales.append(Scale.over(sample.values[chosen if chosen.any() else slice(None), column, None], winsorize))
        arms = range(len(ranges))
        return cls(
            sides,
            Layout.of(sample.covariates.shape[1], sample.traits.shape[1], bool(sample.jitter.any())),
            Scale.over(np.log1p(sample.traits)),
            Scale.over(sample.covariates),
            Scale(*(np.concatenate([getattr(scale, field.name) for scale in scales]) for field in fields(Scale))),
            [DoseBasis.over(sample.doses[sample.cell // 2 == arm, 3]) for arm in arms],
            [Grid.over(sample.exposure[sample.steerable(arm)], *ranges[arm]) for arm in arms],
        )

    def columns(self, members: Members) -> Floats:
        """The regression columns of `layout`, followed by the scaled values."""
        traits = self.traits(np.log1p(members.traits))
        curve = np.zeros((len(traits), 4 * TERMS + len(self.layout.jitter)))
        for arm, basis in enumerate(self.bases):
            chosen = members.cell // 2 == arm
            served, target, unsteered, usual = members.doses[chosen, :4].T
            shock = basis.slope(usual) * (unsteered - usual)[:, None]
            at_target = basis(target)
            blocks = [basis(usual), at_target, shock, basis(served) - at_target]
            if len(self.layout.jitter):
                blocks.append(basis.slope(target) * (members.jitter[chosen] * target)[:, None])
            curve[chosen] = np.hstack(blocks)
        ones = np.ones((len(traits), 1))
        return np.hstack(
            [ones, self.covariates(members.covariates), traits, traits**2, curve, self.values(members.values)]
        )

    def sways(self, members: Members) -> Floats:
        """Shape (members, TERMS): how far each member's `miss` columns move with its sways."""
        moves = np.zeros((len(members.cell), TERMS))
        for arm, basis in enumerate(self.bases):
            chosen = members.cell // 2 == arm
            served, target, _, _, served_sway, target_sway = members.doses[chosen].T
            moves[chosen] = basis.slope(served) * served_sway[:, None] - basis.slope(target) * target_sway[:, None]
        return moves
