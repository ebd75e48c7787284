"""What goes into the quadratic program, which is each producer's target, and the boosts that come out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from oasis_spark.common.arrays import Flags, Floats, Ints
from oasis_spark.common.grouped import sums_by
from oasis_spark.groups.cells import POOL, arm_of, arm_served, is_measured, ranking_shares

# ----------------------------------------------------------------------------------------------------------------------
# Each producer's exposure under every arm, shrunk toward that of producers of its size, and the factor that follows.
#
# A log shows only a sample of the pairs that a producer will meet, and a pilot only a sample of those. With e_k for its
# reading of its exposure under arm k, and R_k for Σ e_k / Σ e_0 over the producers of its size class:
#
#     shrunk_k = w·e_k + (1 − w)·level·R_k
#
# With full scores, level is e_0, and w = d / (d + 3) for a producer of degree d. After a pilot, level is the exposure
# that it did get over Σ π_k·R_k, where π_k is the share of members served arm k. Then w = d·π / (d·π + 20), for the
# smallest π, since only d·π of its edges speak for that arm.

SIZE_CLASSES = 64
_PRIOR_EDGES = 3  # how many of a producer's own edges its class is worth, where each has every arm's score
_PRIOR_PILOT_EDGES = 20  # the same where arms are compared across different edges, which is far noisier


def size_class(degree: Floats) -> Ints:
    """Return each degree's class, which is one less than its number of binary digits.

    The classes are degrees 0 and 1, then 2 to 3, 4 to 7 and so on.
    """
    return np.frexp(np.maximum(degree, 1))[1] - 1


def sums_by_size(readings: Floats, degree: Floats) -> Floats:
    """Sum readings of shape (producers, arms) by class of size, into shape (SIZE_CLASSES, arms)."""
    return np.column_stack([sums_by(size_class(degree), each, SIZE_CLASSES) for each in readings.T])


@dataclass(frozen=True)
class Shrinkage:
    class_sums: Floats  # (SIZE_CLASSES, arms): Σ e_k over the producers in arms
    shares: Floats  # π
    pilot: bool

    def _class_ratios(self, degree: Floats) -> Floats:
        sums = self.class_sums[size_class(degree)]
        return np.divide(sums, sums[:, :1], out=np.ones_like(sums), where=sums[:, :1] > 0)

    def exposures(self, readings: Floats, degree: Floats) -> Floats:
        """Return shrunk_k, from the readings e_k. Both have the shape (producers, arms)."""
        ratios = self._class_ratios(degree)
        if self.pilot:
            level = (readings @ self.shares) / (ratios @ self.shares)
            edges = degree * self.shares.min()
            weight = edges / (edges + _PRIOR_PILOT_EDGES)
        else:
            level, weight = readings[:, 0], degree / (degree + _PRIOR_EDGES)
        return weight[:, None] * readings + ((1 - weight) * level)[:, None] * ratios

    def ratios(self, readings: Floats, degree: Floats) -> Floats:
        """Return ρ_k = shrunk_k / shrunk_0. A producer with no exposure under the control takes its class's."""
        shrunk = self.exposures(readings, degree)
        return np.divide(shrunk, shrunk[:, :1], out=self._class_ratios(degree), where=shrunk[:, :1] > 0)


# ----------------------------------------------------------------------------------------------------------------------
# What sorting does to shares of scores.
#
# Where many candidates compete for few places, an item's attention grows about as its score to a power e > 1, which
# the replay measures. That has two consequences:
#
#     an arm that multiplies a producer's share by ρ_k multiplies its attention by ρ_k·λ_k, where λ_k = c_k·ρ_k^(e − 1)
#     to multiply its attention in the pool by m takes a boost of only m^(1/e)
#
# c_k keeps the total of attention the same under every arm.

_MOST_STRETCH = 10.0  # on ρ^(e − 1), since an item that is already at the top can gain no more


def _raw_stretch(ratios: Floats, steepness: float) -> Floats:
    return np.minimum(ratios, _MOST_STRETCH ** (1 / max(steepness - 1, 0.01))) ** (steepness - 1)


def stretched_totals(shrinkage: Shrinkage, readings: Floats, degree: Floats, steepness: float) -> Floats:
    """Return each arm's total exposure, before and after the stretch. c_k is the first row over the second."""
    shrunk = shrinkage.exposures(readings, degree)
    stretched = shrunk * _raw_stretch(shrinkage.ratios(readings, degree), steepness)
    return np.array([shrunk.sum(axis=0), stretched.sum(axis=0)])


@dataclass(frozen=True)
class Sorting:
    steepness: float = 1.0  # e. At 1, attention is in proportion to the scores
    levels: Floats | float = 1.0  # c_k

    @classmethod
    def of(cls, steepness: float, totals: Floats) -> Self:
        """Build it from the sum of `stretched_totals` over all the producers in arms."""
        return cls(steepness, np.divide(totals[0], totals[1], out=np.ones(totals.shape[1]), where=totals[1] > 0))

    def stretch(self, ratios: Floats) -> Floats:
        """Return λ_k from ρ_k. Both have the shape (producers, arms)."""
        return self.levels * _raw_stretch(ratios, self.steepness)

    def boost_for(self, multiple: Floats) -> Floats:
        """Return the boost that multiplies attention by so much."""
        return np.maximum(multiple, 0.0) ** (1 / self.steepness)


@dataclass(frozen=True)
class NewEdgeRule:
    """The factor for a measured producer's pairs that the log does not have.

    The pool is a share q of its audience, and must make up the whole gap between its own arm r and the mix of arms:

        factor = clip(1 + (ρ_r − Σ π_k·ρ_k) / q) · (1 + jitter / q)^v,    clipped again to [low, high]

    v is the producer's jitter draw, from −1 to 1. At v = 1 its exposure rises by about the share `jitter`. In a feed
    that sorts, each ρ_k is stretched, and both terms are raised to the power 1 / e.
    """

    shrinkage: Shrinkage
    sorting: Sorting
    pool_share: float
    jitter: float
    low: float
    high: float

    def factors(self, readings: Floats, degree: Floats, arm: Ints, draw: Floats) -> Floats:
        ratios = self.shrinkage.ratios(readings, degree)
        ratios = ratios * self.sorting.stretch(ratios)
        # Arm by arm, so that equal arms give exactly 1.
        gap = (ratios[np.arange(len(arm)), arm, None] - ratios) @ self.shrinkage.shares
        steered = self.sorting.boost_for(1 + gap / self.pool_share).clip(self.low, self.high)
        jittered = self.sorting.boost_for((1 + self.jitter / self.pool_share) ** draw)
        return (steered * jittered).clip(self.low, self.high)


# ----------------------------------------------------------------------------------------------------------------------
# The quadratic program's inputs: what each producer should get, and what it gets before any steering.
#
# The Spark job and the simulation both call these, and differ only in how they sum the terms by producer.


@dataclass(frozen=True)
class Terms:
    """How an edge counts toward its producer's sums."""

    pilot: bool
    arm_shares: Floats  # of all members
    ranking_shares: Floats | None  # as `shrinkage` takes them, where the settings need its readings
    by_ranking: bool  # the unsteered exposure is also split by the ranking that gives it, for `Sorting`

    @classmethod
    def of(cls, arm_sizes: Ints, members: int, pilot: bool, needs_readings: bool, by_ranking: bool) -> Self:
        shares = ranking_shares(arm_sizes, members) if needs_readings or by_ranking else None
        return cls(pilot, arm_sizes / members, shares, by_ranking)


def under_arm(p: Floats, arm: Ints) -> Floats:
    """Return each edge's probability under the arm given for it. `p` has the shape (arms, edges)."""
    return p[arm, np.arange(len(arm))]


def is_variable(producer_cell: Ints, consumer_cell: Ints, strength: Floats, base: Floats) -> Flags:
    """Mark the edges that the solver may move.

    An edge whose strength or base is 0 cannot move anyone's exposure, so it stays at the base.
    """
    return is_measured(producer_cell) & (consumer_cell == POOL) & (strength * base > 0)


def unmeasured_base(producer_cell: Ints, base: Floats, consumer: Ints, consumers: int) -> Floats:
    """Return, for each consumer, the base probability of its parents that are not measured."""
    return sums_by(consumer, np.where(is_measured(producer_cell), 0.0, base), consumers)


def readings(p: Floats, strength: Floats, served: Ints, shares: Floats, pilot: bool) -> Floats:
    """Return each edge's term of e_k in the shrinkage above, with shape (arms, edges).

    `served` is the ranking that its consumer gets.
    """
    if not pilot:
        return strength * p
    return np.where(served == np.arange(len(p))[:, None], strength * p / shares[:, None], 0.0)


def edge_terms(p: Floats, strength: Floats, producer_cell: Ints, consumer_cell: Ints, terms: Terms) -> dict[str, Any]:
    """Return each edge's terms of its producer's sums.

    The producers must be in arms, and `p` has the shape (arms, edges).
    """
    variable, served, totals = is_variable(producer_cell, consumer_cell, strength, p[0]), arm_served(consumer_cell), p
    if terms.pilot:
        # An arm's consumers are a random sample of everyone, so scale up what they give.
        totals = np.where(arm_of(consumer_cell) == np.arange(len(p))[:, None], p / terms.arm_shares[:, None], 0.0)
    wanted, unsteered = under_arm(totals, arm_of(producer_cell)), under_arm(p, served)
    found = {
        "degree": np.ones(len(strength)),
        "target": strength * wanted,
        "unsteered": strength * unsteered,
        "gap": strength * (wanted - unsteered),  # edge by edge, so that equal arms give exactly 0
        "variables": variable,
        "mass": np.where(variable, strength * p[0], 0.0),
        **{f"total_{k}": total for k, total in enumerate(totals)},
    }
    if terms.ranking_shares is not None:
        by_arm = readings(p, strength, served, terms.ranking_shares, terms.pilot)
        found |= {f"reading_{k}": reading for k, reading in enumerate(by_arm)}
    if terms.by_ranking:
        found |= {f"unsteered_{k}": found["unsteered"] * (served == k) for k in range(len(p))}
    return found


def readings_of(sums: Mapping[str, Floats], arms: int) -> Floats:
    """Return the producers' readings from the sums of `edge_terms`, with shape (producers, arms)."""
    return np.column_stack([sums[f"reading_{k}"] for k in range(arms)])


class Aims(NamedTuple):
    """Each has an entry for each producer."""

    target: Floats
    aim: Floats  # where there is a variable to serve it, the target with jitter and with an allowance for sorting
    gap: Floats  # the aim, less the unsteered exposure


@dataclass(frozen=True)
class Aiming:
    """All that is needed, beside a producer's own sums, to say what it is steered toward."""

    shrinkage: Shrinkage | None = None
    shrinks_targets: bool = False
    sorting: Sorting = Sorting()

    def aims(self, sums: Mapping[str, Floats], arm: Ints, jitter: Floats) -> Aims:
        """Take aim from the sums of `edge_terms`. `jitter` is a share of each target."""
        target, gap, steerable = sums["target"], sums["gap"], sums["variables"] > 0
        if self.shrinkage and self.shrinks_targets:
            readings = readings_of(sums, len(self.shrinkage.shares))
            target = under_arm(self.shrinkage.exposures(readings, sums["degree"]).T, arm)
            gap = target - sums["unsteered"]
        gap = np.where(np.abs(gap) <= 1e-13 * target, 0.0, gap)  # only rounding
        added = jitter * target
        if self.sorting.steepness > 1:
            added = self._sorted_gap(sums, arm, target + added, gap + added) - gap
        added = np.where(steerable, added, 0.0)
        return Aims(target, target + added, gap + added)

    def _sorted_gap(self, sums: Mapping[str, Floats], arm: Ints, aim: Floats, gap: Floats) -> Floats:
        """Return the change in a producer's share of the pool's scores that closes its gap in attention."""
        assert self.shrinkage is not None
        arms, mass = len(self.shrinkage.shares), sums["mass"]
        excess = self.sorting.stretch(self.shrinkage.ratios(readings_of(sums, arms), sums["degree"])).T - 1
        in_attention = gap + aim * under_arm(excess, arm) - sum(sums[f"unsteered_{k}"] * excess[k] for k in range(arms))
        multiple = 1 + np.divide(in_attention, mass, out=np.zeros(len(mass)), where=mass > 0)
        return mass * (self.sorting.boost_for(multiple) - 1)


# ----------------------------------------------------------------------------------------------------------------------
# From the solver's answer to what the pool is served, and the boosts that serve it.
#
# The Spark job and the simulation both call this.

Bounds = tuple[float, float, float, float]  # r_min, r_max, s_min, s_max


def _scale(others: Floats, taken: Floats, bounds: Bounds) -> Floats:
    """Return what a consumer's unmeasured parents are all multiplied by, to keep its sum at 1."""
    left = others - taken
    # Where `others` is tiny, rounding could carry the quotient past its bounds, or leave a speck in place of 0.
    moved = (np.abs(left - others) > 1e-14) & (others > 0)
    with np.errstate(over="ignore"):
        scale = np.divide(np.where(left > 1e-13, left, 0.0), others, out=np.ones(len(others)), where=moved)
    return scale.clip(*bounds[2:])


class Served(NamedTuple):
    # For each edge:
    p: Floats
    boost: Floats
    # For each consumer:
    others: Floats  # the base probability of its parents that are not measured
    scale: Floats  # what those are all multiplied by


def serve(x: Floats, base: Floats, producer_cell: Ints, consumer: Ints, consumers: int, bounds: Bounds) -> Served:
    """Work out the served probabilities and the boosts, over all the edges of some consumers in the pool.

    `x` is the solver's value, or else the base.
    """
    measured, others = is_measured(producer_cell), unmeasured_base(producer_cell, base, consumer, consumers)
    scale = _scale(others, sums_by(consumer, x - base, consumers), bounds)
    own_scale = scale[consumer]
    ratio = np.where(measured, np.divide(x, base, out=np.ones(len(x)), where=base > 0), own_scale)
    # Any factors in proportion to p / base will do. Unmeasured parents get 1 unless they are shut out.
    boost = np.where(base == 0, 1.0, ratio / np.where(own_scale > 0, own_scale, 1.0))
    return Served(np.where(measured, x, base * own_scale), boost, others, scale)
