"""The projection on each consumer's constraints, and the closed-form step that is built on it."""

import numpy as np

from oasis_spark.boosts.solver.problem import Part
from oasis_spark.common.arrays import Floats, Ints
from oasis_spark.common.compiled import compiled

# ----------------------------------------------------------------------------------------------------------------------
# The compiled loops over consumers: the projection on their constraints, and the certificate's greedy fill.


@compiled
def _fit_sum(
    first: int, last: int, wanted: float, point: Floats, step_size: Floats, base: Floats,
    r_min: float, r_max: float, free: Ints, x: Floats,
) -> None:  # fmt: skip
    """Set x = clip(point − t·step_size) for the t that makes the consumer's sum `wanted`.

    Each round solves for t as if nothing were clipped, then pins the side that is violated more.
    Those variables are at that bound in the answer too, so the loop is exact and ends.
    """
    count = last - first
    for k in range(count):
        free[k] = first + k
    left = wanted
    while count:
        total = slope = 0.0
        for k in range(count):
            total += point[free[k]]
            slope += step_size[free[k]]
        t = (total - left) / slope
        excess = 0.0
        for k in range(count):
            e = free[k]
            value = point[e] - t * step_size[e]
            x[e] = min(max(value, r_min * base[e]), r_max * base[e])
            excess += value - x[e]
        if excess == 0.0:
            break
        bound = r_max if excess > 0 else r_min
        kept = 0
        for k in range(count):
            e = free[k]
            if x[e] == bound * base[e]:
                left -= x[e]
            else:
                free[kept] = e
                kept += 1
        if kept == count:
            break
        count = kept

    # A point far outside the box loses digits in point − t·step_size. Spread that error over the room there is.
    error = wanted
    for e in range(first, last):
        error -= x[e]
    if abs(error) > 1e-14 * wanted:
        bound = r_max if error > 0 else r_min
        room = 0.0
        for e in range(first, last):
            room += bound * base[e] - x[e]
        if room != 0.0:
            fraction = min(error / room, 1.0)
            for e in range(first, last):
                x[e] += fraction * (bound * base[e] - x[e])


@compiled
def _project(
    starts: Ints, point: Floats, step_size: Floats, base: Floats, low: Floats, high: Floats, r_min: float, r_max: float
) -> Floats:
    x = np.empty(len(point))
    free = np.empty(len(point), np.int32)
    for j in range(len(low)):
        total = 0.0
        for e in range(starts[j], starts[j + 1]):
            x[e] = min(max(point[e], r_min * base[e]), r_max * base[e])
            total += x[e]
        if total > high[j] or total < low[j]:
            wanted = high[j] if total > high[j] else low[j]
            _fit_sum(starts[j], starts[j + 1], wanted, point, step_size, base, r_min, r_max, free, x)
    return x


@compiled
def _best_fill(gain: Floats, room: Floats, count: int, budget: float) -> float:
    """Return the most that Σ gain·amount can be when the amounts, each at most its room, add up to `budget`.

    A quickselect on the gains, so that a consumer with a million edges costs linear time.
    """
    value = 0.0
    first, last = 0, count
    while first < last and budget > 0:
        pivot = gain[(first + last) // 2]
        above, k, below = first, first, last
        room_above = value_above = room_at = 0.0
        while k < below:
            g, r = gain[k], room[k]
            if g < pivot:
                below -= 1
                gain[k], room[k], gain[below], room[below] = gain[below], room[below], g, r
                continue
            if g > pivot:
                room_above += r
                value_above += g * r
                gain[k], room[k], gain[above], room[above] = gain[above], room[above], g, r
                above += 1
            else:
                room_at += r
            k += 1
        if room_above > budget:
            last = above
        else:
            value += value_above + pivot * min(room_at, budget - room_above)
            budget -= room_above + room_at
            first = below
    return value


@compiled
def _max_gain(
    starts: Ints, producer: Ints, strength: Floats, base: Floats, low: Floats, high: Floats,
    r_min: float, r_max: float, residual: Floats,
) -> float:  # fmt: skip
    gain, room = np.empty(len(base)), np.empty(len(base))
    value = 0.0
    for j in range(len(low)):
        count = starts[j + 1] - starts[j]
        floor = wanted = unconstrained = 0.0
        for k in range(count):
            e = starts[j] + k
            gain[k] = residual[producer[e]] * strength[e]
            room[k] = (r_max - r_min) * base[e]
            floor += r_min * base[e]
            value += gain[k] * (r_min - 1) * base[e]
            wanted += room[k] * (gain[k] > 0)
            unconstrained += room[k] * max(gain[k], 0.0)
        budget = min(max(wanted, low[j] - floor), high[j] - floor)
        value += unconstrained if budget == wanted else _best_fill(gain, room, count, budget)
    return value


def project(part: Part, point: Floats, step_size: Floats, consumers: slice | None = None) -> Floats:
    """Return the feasible x that minimises Σ (x − point)² / step_size, for all the part's consumers or some."""
    first, last, _ = (consumers or slice(None)).indices(len(part.low))
    starts = part.starts[first : last + 1]
    base = part.base[starts[0] : starts[-1]]
    low, high = part.low[first:last], part.high[first:last]
    return _project(starts - starts[0], point, step_size, base, low, high, part.r_min, part.r_max)


def max_gain(part: Part, residual: Floats) -> float:
    """Return the largest residual · A(x − base) over feasible x: this part's term of the lower bound."""
    return _max_gain(
        part.starts, part.producer, part.strength, part.base, part.low, part.high, part.r_min, part.r_max, residual
    )


# ----------------------------------------------------------------------------------------------------------------------
# The closed-form step, in which every consumer is a block of its own.


class ProjectionStep:
    def __init__(self, part: Part) -> None:
        self.part = part
        self.pull = part.base / part.mass[part.producer]
        self.step_size = self.pull / part.strength

    def __call__(self, y: Floats, residual: Floats) -> Floats:
        """Return x = clip(y + p_base·r/m − t·p_base/(α·m)), with one t for each consumer."""
        point = residual.take(self.part.producer)
        point *= self.pull
        point += y
        return project(self.part, point, self.step_size)
