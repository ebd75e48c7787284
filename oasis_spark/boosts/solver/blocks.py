"""Algorithm 3's step: one sweep over a partition's blocks of consumers, each a small OSQP problem."""

import itertools

import numpy as np
import osqp
from scipy import sparse

from oasis_spark.boosts.solver.problem import Part
from oasis_spark.boosts.solver.projection import project
from oasis_spark.common.arrays import Floats

BLOCK_VARIABLES = 1000

# A block's optimum is not unique where a producer has several edges in it. This slight pull toward the
# current point picks the answer that moves consumers least, and vanishes as the sweeps converge.
_PROXIMAL = 1e-2

_USABLE = {"solved", "solved inaccurate", "maximum iterations reached"}


class _Block:
    """Minimise Σ (left_i − Δ_i)² / w_i over a run of consumers. The factorisation serves every sweep.

    The unknowns are each variable's move, in units that give A's rows length 1, and one residual for each
    producer. That keeps the problem sparse: AᵀA is never formed.
    """

    def __init__(self, part: Part, share: Floats, consumers: slice, precise: bool) -> None:
        self.part, self.consumers = part, consumers
        starts = part.starts[consumers.start : consumers.stop + 1]
        self.span = slice(starts[0], starts[-1])
        self.first = starts[:-1] - starts[0]
        self.base, self.strength = part.base[self.span], part.strength[self.span]
        self.producers, self.local = np.unique(part.producer[self.span], return_inverse=True)
        self.root_share = np.sqrt(share[self.producers])
        self.mass = np.bincount(self.local, self.strength * self.base)
        weight = self.strength * self.base / self.mass[self.local]
        self.step_size = np.sqrt(weight) * self.root_share[self.local] / self.strength

        n, m, c = len(self.base), len(self.producers), len(self.first)
        owner = np.repeat(np.arange(c), np.diff(starts))
        self.sum_step_size = np.sqrt(np.bincount(owner, self.step_size**2))
        shared = np.bincount(self.local)[self.local] > 1
        # Rows: residuals, consumers' sums, variables' bounds. A move has three entries and a residual has one.
        rows = np.r_[np.c_[self.local, m + owner, m + c + np.arange(n)].ravel(), np.arange(m)]
        values = np.r_[
            np.c_[np.sqrt(weight), self.step_size / self.sum_step_size[owner], np.ones(n)].ravel(), np.ones(m)
        ]
        pointers = np.r_[3 * np.arange(n), 3 * n + np.arange(m + 1)]
        costs = np.r_[_PROXIMAL * shared, np.ones(m)]
        tolerance = 1e-9 if precise else 1e-4
        self.solver = osqp.OSQP(algebra="builtin")
        self.solver.setup(
            sparse.csc_matrix((costs, np.arange(n + m), np.arange(n + m + 1))),
            np.zeros(n + m),
            sparse.csc_matrix((values, rows, pointers), shape=(m + c + n, n + m)),
            np.r_[np.zeros(m), -np.ones(c + n)],
            np.r_[np.zeros(m), np.ones(c + n)],
            verbose=False,
            scaling=0,
            rho=0.3,
            # OSQP's default times its step-size updates by the clock. A fixed step needs no new factorisation either.
            adaptive_rho=False,
            eps_abs=tolerance,
            eps_rel=tolerance,
            check_dualgap=False,
            max_iter=4000 if precise else 100,
        )

    def _change(self, move: Floats) -> Floats:
        return np.bincount(self.local, self.strength * move).astype(float, copy=False)

    def improve(self, x: Floats, left: Floats) -> None:
        """Move this block's entries of `x`, and take their effect off the residuals `left`."""
        part, y, wanted = self.part, x[self.span], left[self.producers]
        goal = wanted / self.root_share
        scale = max(float(np.abs(goal).max()), 1e-12 * float(self.mass.max()))
        total = np.add.reduceat(y, self.first)

        def limits(sums: Floats, ratio: float) -> Floats:
            stacked = [
                goal,
                (sums[self.consumers] - total) / self.sum_step_size,
                (ratio * self.base - y) / self.step_size,
            ]
            return np.clip(np.concatenate(stacked) / scale, -1e20, 1e20)

        self.solver.update(l=limits(part.low, part.r_min), u=limits(part.high, part.r_max))
        answer = self.solver.solve(raise_error=False)

        # The closed-form step cannot raise the objective, so it stands in where OSQP fails or stops far off.
        pull = self.base / self.mass[self.local]
        points = [y + pull * wanted[self.local]]
        if answer.info.status in _USABLE:
            points.insert(0, y + answer.x[: len(y)] * self.step_size * scale)
        # OSQP meets its constraints only to its tolerance.
        candidates = [project(part, point, self.step_size**2, self.consumers) for point in points]
        misses = [float(np.sum((goal - self._change(new - y) / self.root_share) ** 2)) for new in candidates]
        best = candidates[0 if misses[0] <= misses[-1] * (1 + 1e-6) + 1e-12 * scale**2 else -1]
        left[self.producers] -= self._change(best - y)
        x[self.span] = best


class BlockSweep:
    def __init__(self, part: Part, blocks: int | None) -> None:
        variables, consumers = len(part.base), len(part.low)
        count = min(blocks or -(-variables // BLOCK_VARIABLES), consumers)
        cuts = np.unique(np.searchsorted(part.starts, np.linspace(0, variables, count + 1)))
        self.share = part.share
        # A lone block is the whole problem, so one precise solve ends the loop.
        precise = len(cuts) == 2 and variables <= BLOCK_VARIABLES // 2
        self.blocks = [_Block(part, self.share, slice(a, b), precise) for a, b in itertools.pairwise(cuts)]

    def __call__(self, y: Floats, residual: Floats) -> Floats:
        x, left = y.copy(), self.share * residual
        for block in self.blocks:
            block.improve(x, left)
        return x
