"""The outer loop: momentum, restarts and the certified stop. It sees only vectors over producers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from oasis_spark.boosts.solver.problem import Part
from oasis_spark.boosts.solver.projection import ProjectionStep, max_gain
from oasis_spark.common.arrays import Floats

Step = Callable[[Floats, Floats], Floats]

CHEAP_SWEEP = 50_000  # variables. Sweeping fewer takes less time than Spark needs to start an iteration


@dataclass(frozen=True)
class SolverOptions:
    """The solver's settings, as plain values that travel to executors."""

    method: str
    blocks: int | None  # in each partition
    tolerance: float
    max_iterations: int


@dataclass(frozen=True)
class Outcome:
    status: Literal["converged", "iteration_limit"]
    objective_start: float
    objective: float
    lower_bound: float
    history: tuple[tuple[float, float], ...] = ()  # the objective and its bound after each iteration


class Iterate(Protocol):
    """Holds the variables, wherever they live."""

    def propose(self, residual: Floats, momentum: float) -> tuple[Floats, float]:
        """Step from the extrapolated point. Return A(x − base) for the new x, and `max_gain` at `residual`."""

    def accept(self) -> None:
        """Make the last proposal the current point."""


def make_step(part: Part, options: SolverOptions) -> Step:
    if options.method == "projection":
        return ProjectionStep(part)
    from oasis_spark.boosts.solver.blocks import BlockSweep

    return BlockSweep(part, options.blocks)


def step_among_partitions(part: Part, options: SolverOptions, iteration: int) -> Step:
    """Choose the step for one partition among several.

    A large partition sweeps its OSQP blocks in iterations 1, 2, 4, 8, …, and takes the closed-form step between.

    After a few sweeps, what is left is how the partitions share each producer. No partition can settle that alone, so
    a sweep then gains little more than the closed-form step, which costs a small part as much.
    """
    sweeps = len(part.base) < CHEAP_SWEEP or iteration.bit_count() == 1
    return make_step(part, options) if sweeps else ProjectionStep(part)


def advance(
    part: Part, step: Step, x: Floats, previous: Floats, residual: Floats, momentum: float
) -> tuple[Floats, Floats, float]:
    """Take one partition's share of an iteration.

    Return its new variables, their change to exposures, and its max_gain.
    """
    new = step(x + momentum * (x - previous), residual)
    return new, part.exposure(new - part.base), max_gain(part, residual)


def _dot(a: Floats, b: Floats) -> float:
    # BLAS would add in an order that depends on its number of threads.
    return float(np.einsum("i,i", a, b))


def minimise(
    gap: Floats,
    fixed: float,
    iterate: Iterate,
    options: SolverOptions,
    report: Callable[[int, float], None] | None = None,
) -> Outcome:
    """Minimise |gap − A(x − base)|² + `fixed`, the squared misses of producers that have no variable."""
    start = objective = _dot(gap, gap)
    change = previous = np.zeros_like(gap)
    bound, streak = 0.0, 0
    history: list[tuple[float, float]] = []
    # Measured against the part that steering can touch, which is stricter than against the whole start.
    allowed = options.tolerance * start
    while objective - bound > allowed and len(history) < options.max_iterations:
        momentum = max(streak - 1, 0) / (streak + 2)
        residual = gap - change - momentum * (change - previous)
        proposed, gain = iterate.propose(residual, momentum)

        # For any r and c ≥ 0, 2c·(r·gap − max_gain) − c²·r·r is below the optimum. This is the best c.
        slack = _dot(residual, gap) - gain
        if slack > 0:
            bound = max(bound, slack**2 / _dot(residual, residual))

        value = _dot(gap - proposed, gap - proposed)
        if value <= objective * (1 + 1e-12):
            iterate.accept()
            previous, change, objective, streak = change, proposed, min(value, objective), streak + 1
        else:
            streak = 0
        bound = min(bound, objective)
        history.append((objective + fixed, bound + fixed))
        if report:
            report(len(history), (objective - bound) / (start + fixed))
    converged = objective - bound <= options.tolerance * (start + fixed)
    status: Literal["converged", "iteration_limit"] = "converged" if converged else "iteration_limit"
    return Outcome(status, start + fixed, objective + fixed, bound + fixed, tuple(history))


class _InMemory:
    def __init__(self, part: Part, options: SolverOptions) -> None:
        self.part, self.step = part, make_step(part, options)
        self.x = self.previous = self.proposal = part.base

    def propose(self, residual: Floats, momentum: float) -> tuple[Floats, float]:
        self.proposal, change, gain = advance(self.part, self.step, self.x, self.previous, residual, momentum)
        return change, gain

    def accept(self) -> None:
        self.previous, self.x = self.x, self.proposal


def solve_whole(part: Part, gap: Floats, fixed: float, options: SolverOptions) -> tuple[Floats, Outcome]:
    """Run every iteration here, for a problem that is one part. `gap` is over `part.producers`."""
    iterate = _InMemory(part, options)
    outcome = minimise(gap, fixed, iterate, options)
    return iterate.x, outcome
