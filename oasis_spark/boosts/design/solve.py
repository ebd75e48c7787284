"""The quadratic program on Spark: variables are packed once, and then only vectors over producers move."""

import time
from dataclasses import dataclass
from functools import partial
from itertools import chain
from operator import itemgetter

import numpy as np
from pyspark.sql import SparkSession

from oasis_spark.boosts.design import solve_tasks
from oasis_spark.boosts.design.graph import Graph
from oasis_spark.boosts.design.targets import Size, Targets
from oasis_spark.boosts.solver.loop import Outcome, SolverOptions, minimise
from oasis_spark.common import progress
from oasis_spark.common.arrays import Floats
from oasis_spark.config import Solver
from oasis_spark.errors import InputError
from oasis_spark.runtime.memory import Cache, require_driver_memory
from oasis_spark.runtime.shards.interface import Shards, Shared

PARTITION_VARIABLES = {"osqp": 500_000, "projection": 2_000_000}
MOST_PARTITION_VARIABLES = 20_000_000  # a partition's problem is one record, and the JVM's end at 2 GB
LEAST_PARTITION_VARIABLES = 10_000  # with fewer, starting a task costs more than its work
_FEW_PARTITIONS = 16  # which any problem may have
DIRECT_ENTRIES = 1_000_000  # up to this many entries in all, a shuffle would cost more than it saves the driver
SLICE_PRODUCERS = 250_000
LINEAGE = 12  # iterations between cuts


@dataclass(frozen=True)
class Solution:
    values: Shards | None  # back in their consumers' shards. None where nothing needs steering
    outcome: Outcome
    seconds: float


def count_partitions(spark: SparkSession, size: Size, solver: Solver) -> int:
    """Choose the solver's number of partitions.

    It follows from the problem's size alone, never from the number of cores.
    """
    partitions = solver.partitions or max(1, -(-size.variables // PARTITION_VARIABLES[solver.method]))
    if partitions > (most := max(size.variables // LEAST_PARTITION_VARIABLES, _FEW_PARTITIONS)):
        progress.note(f"solver.partitions is {partitions:,}, and more than {most:,} would only slow this problem down.")
        partitions = most
    if size.variables / partitions > MOST_PARTITION_VARIABLES:
        needed = -(-size.variables // MOST_PARTITION_VARIABLES)
        raise InputError(
            f"solver.partitions is {partitions}, too few for {size.variables:,} variables. Raise it to {needed}, or"
            " unset it."
        )
    if partitions > 1:
        require_driver_memory(spark, 8 * size.producers, f"The exposures of {size.producers:,} producers")
    return partitions


class _OnSpark:
    """The variables, with a shard for each partition."""

    def __init__(self, parts: Shards, partitions: int, size: Size, options: SolverOptions, scratch: str | None) -> None:
        self.parts, self.partitions, self.options, self.scratch = parts, partitions, options, scratch
        self.point: Shards | None = None  # None while it is the base
        self.point_cache, self.proposal_cache = Cache(), Cache()
        self.broadcasts: list[Shared] = []
        self.proposed = self.accepted = 0
        self.cuts = np.r_[np.arange(0, size.producers + 1, SLICE_PRODUCERS), size.producers + 1]
        self.direct = min(size.variables, size.producers * partitions) <= DIRECT_ENTRIES

    def total(self, vectors: Shards) -> Floats:
        """Add up the partitions' vectors, each of which ends with its `max_gain`.

        The driver receives each entry once.
        """
        cuts = self.cuts
        if self.direct:
            found = vectors.collect(partial(solve_tasks.scatter, cuts=cuts))
            slices = dict(solve_tasks.gather(chain.from_iterable(found), cuts))
        else:
            pieces = vectors.map(partial(solve_tasks.addressed_pieces, cuts=cuts)).shuffle(len(cuts) - 1)
            slices = dict(chain.from_iterable(pieces.collect(partial(solve_tasks.gather_received, cuts=cuts))))
        return np.concatenate([slices[k] for k in range(len(cuts) - 1)])

    def propose(self, residual: Floats, momentum: float) -> tuple[Floats, float]:
        self.proposal_cache.release()
        self.proposed += 1
        shared, options, iteration = self.parts.share(residual), self.options, self.proposed
        self.broadcasts.append(shared)
        current = self.parts.zip_with(self.point) if self.point else self.parts
        stepped = current.map(lambda shard: solve_tasks.step(shard, shared.value, momentum, options, iteration))
        self.proposal = stepped.persist(self.proposal_cache)
        summed = self.total(self.proposal)
        return summed[:-1], float(summed[-1])

    def accept(self) -> None:
        self.point_cache.release()
        self.point, self.point_cache, self.proposal_cache = self.proposal, self.proposal_cache, Cache()
        self.accepted += 1
        if self.accepted % LINEAGE == 0:
            self._cut_lineage(self.point)

    def _cut_lineage(self, point: Shards) -> None:
        """Checkpoint the solver's current point.

        Without files a shuffle keeps the tasks small, though a lost one is replayed from the start.
        """
        point, old_cache, self.point_cache = point.map(solve_tasks.addressed_point), self.point_cache, Cache()
        if self.scratch:
            point = point.checkpoint(f"{self.scratch}/iteration-{self.accepted}")
        self.point = point.shuffle(self.partitions).map(solve_tasks.restored_point).persist(self.point_cache)
        self.point.collect(len)
        old_cache.release()
        # Only now: replaying a lost executor's steps needs them, and even unpersisting one deletes its workers' file.
        while self.scratch and self.broadcasts:
            self.broadcasts.pop().destroy()


def solve(graph: Graph, targets: Targets, partitions: int, cache: Cache, scratch: str | None) -> Solution:
    """Solve the quadratic program on Spark. `scratch` is a folder that every executor can reach, for checkpoints."""
    size, solver = targets.size, graph.config.solver
    if not size.steerable_start:
        return Solution(None, Outcome("converged", size.fixed, size.fixed, size.fixed), 0.0)
    began, blocks = time.perf_counter(), solver.blocks and -(-solver.blocks // partitions)
    options = SolverOptions(solver.method, blocks, solver.stop_at, solver.max_iterations)
    sent = (
        graph.light.zip_with(targets.replies)
        .map(partial(solve_tasks.to_solver, partitions=partitions))
        .shuffle(partitions)
    )
    parts = sent.map(partial(solve_tasks.pack, bounds=graph.config.risk.bounds))

    def report(iteration: int, duality_gap: float) -> None:
        progress.step(f"iteration {iteration}: duality gap {duality_gap:.1e} (stops at {options.tolerance:.0e})")

    if partitions == 1:
        solved = parts.map(partial(solve_tasks.solve_alone, fixed=size.fixed, options=options)).persist(cache)
        outcome = solved.collect(itemgetter("outcome"))[0]
        report(len(outcome.history), (outcome.objective - outcome.lower_bound) / outcome.objective_start)
        values = solved.select("values")
    else:
        iterate = _OnSpark(parts.persist(cache), partitions, size, options, scratch)
        try:
            outcome = minimise(iterate.total(iterate.parts)[:-1], size.fixed, iterate, options, report)
        finally:
            iterate.proposal_cache.release()
            cache.adopt(iterate.point_cache)
        values = (iterate.parts.zip_with(iterate.point) if iterate.point else iterate.parts).map(solve_tasks.values)
    return Solution(values.shuffle(graph.sharding.shards), outcome, time.perf_counter() - began)
