"""The quadratic program on Spark: variables are packed once, and then only vectors over producers move."""

import pickle
import time
from dataclasses import dataclass

import numpy as np
from pyspark import RDD, Broadcast, StorageLevel
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from oasis_spark import progress
from oasis_spark.arrays import Floats
from oasis_spark.cells import is_measured
from oasis_spark.config import Config
from oasis_spark.design.targets import is_variable
from oasis_spark.errors import InputError
from oasis_spark.runtime.cache import Cache
from oasis_spark.runtime.driver import require_driver_memory
from oasis_spark.runtime.store import literal
from oasis_spark.solver import tasks
from oasis_spark.solver.loop import Outcome, Plan, minimise

PARTITION_VARIABLES = {"osqp": 500_000, "projection": 2_000_000}
MOST_PARTITION_VARIABLES = 20_000_000  # a partition is one record, and the JVM's end at 2 GB
DIRECT_ENTRIES = 1_000_000  # up to this many entries in all, a shuffle would cost more than it saves the driver
SLICE_PRODUCERS = 250_000
LINEAGE = 12  # iterations between cuts
_SLICES = 256  # in which producers are numbered


@dataclass(frozen=True)
class Size:
    """The problem's size. The number of partitions follows from it alone, never from the number of cores."""

    variables: int
    producers: int  # that have a variable
    unreachable: int  # measured producers that miss their target and have no variable
    partitions: int
    offsets: np.ndarray  # where each slice of producers starts
    steerable_start: float
    fixed: float


@dataclass(frozen=True)
class Solution:
    x: DataFrame | None  # producer, consumer, x. None where nothing needs steering
    outcome: Outcome
    seconds: float


def _slice() -> Column:
    return F.pmod(F.xxhash64(F.col("producer").cast("string")), F.lit(_SLICES)).cast("int").alias("slice")


def measure(targets: DataFrame, config: Config) -> Size:
    reachable, squared = F.col("variables") > 0, F.col("gap") ** 2
    slices = (
        targets.where(is_measured(F.col("producer_cell")))
        .groupBy(_slice())
        .agg(
            F.count_if(reachable),
            F.sum("variables"),
            F.count_if(~reachable & (squared > 0)),
            F.sum(F.when(reachable, squared).otherwise(0.0)),
            F.sum(F.when(~reachable, squared).otherwise(0.0)),
        )
        .collect()
    )
    table = np.zeros((_SLICES, 5))
    for number, *values in slices:
        table[number] = values
    producers, variables, unreachable, start, fixed = table.sum(axis=0)
    if not np.isfinite(start + fixed):
        raise InputError(
            f'column "{config.edges.strength}" is so large that squared exposures overflow. Scale it down.'
        )
    solver = config.solver
    partitions = solver.partitions or max(1, -(-int(variables) // PARTITION_VARIABLES[solver.method]))
    if variables / partitions > MOST_PARTITION_VARIABLES:
        needed = -(-int(variables) // MOST_PARTITION_VARIABLES)
        raise InputError(
            f"solver.partitions is {partitions}, too few for {variables:,.0f} variables. Raise it to {needed}, or"
            " unset it."
        )
    if partitions > 1:
        require_driver_memory(targets.sparkSession, 8 * int(producers), f"The exposures of {producers:,.0f} producers")
    offsets = np.r_[0, table[:, 0].cumsum()].astype(np.int64)
    return Size(int(variables), int(producers), int(unreachable), partitions, offsets, float(start), float(fixed))


def _packed(pool: DataFrame, targets: DataFrame, size: Size, config: Config) -> DataFrame:
    producers = targets.where(F.col("variables") > 0).select("producer", "gap", "mass", _slice())
    by_id = Window.partitionBy("slice").orderBy(F.col("producer").cast("string"))
    numbered = producers.withColumn("position", F.row_number().over(by_id) - 1)
    # Ordered by a hash of the id as text, so that blocks are random samples, and 7 and "7" fall in the same one.
    consumer = F.col("consumer").cast("string")
    key = F.xxhash64(consumer, F.lit("block"))
    variables = (
        pool.where(is_variable())
        .select("producer", "consumer", "strength", F.col("p_0").alias("base"), "others")
        .join(numbered, "producer", "inner")
        .withColumn("partition", F.pmod(key, F.lit(size.partitions)).cast("int"))
        .repartition(size.partitions, "partition")
        .sortWithinPartitions("partition", key, consumer, "slice", "position")
    )
    offsets, bounds = size.offsets, config.risk.bounds
    return variables.mapInArrow(
        lambda rows: tasks.pack(rows, offsets, bounds), "partition int, state binary, ids binary"
    )


class _OnSpark:
    """The variables as an RDD with one record for each partition."""

    def __init__(self, states: RDD, size: Size, plan: Plan, scratch: str | None) -> None:
        self.size, self.plan, self.scratch = size, plan, scratch
        self.states = self._partitioned(states).persist(StorageLevel.MEMORY_AND_DISK)
        self.proposal: RDD | None = None
        self.broadcasts: list[Broadcast] = []
        self.accepted = 0
        self.cuts = np.r_[np.arange(0, size.producers + 1, SLICE_PRODUCERS), size.producers + 1]

    def _partitioned(self, states: RDD) -> RDD:
        return states.keyBy(lambda state: state.number).partitionBy(self.size.partitions, int).values()

    def total(self, states: RDD) -> Floats:
        """The partitions' vectors added up, then their `max_gain`. The driver receives each entry once."""
        cuts = self.cuts
        pieces = states.mapPartitions(lambda part: tasks.scatter(part, cuts))
        if min(self.size.variables, self.size.producers * self.size.partitions) <= DIRECT_ENTRIES:
            slices = dict(tasks.gather(pieces.collect(), cuts))
        else:
            slices = dict(
                pieces.partitionBy(len(cuts) - 1, int).mapPartitions(lambda part: tasks.gather(part, cuts)).collect()
            )
        return np.concatenate([slices[k] for k in range(len(cuts) - 1)])

    def propose(self, residual: Floats, momentum: float) -> tuple[Floats, float]:
        if self.proposal is not None:
            self.proposal.unpersist()
        shared, plan = self.states.context.broadcast(residual), self.plan
        self.broadcasts.append(shared)
        self.proposal = self.states.mapPartitions(lambda part: tasks.step(part, shared.value, momentum, plan))
        summed = self.total(self.proposal.persist(StorageLevel.MEMORY_AND_DISK))
        return summed[:-1], float(summed[-1])

    def accept(self) -> None:
        assert self.proposal is not None
        self.states.unpersist()
        self.states, self.proposal = self.proposal, None
        self.accepted += 1
        if self.accepted % LINEAGE == 0:
            self._cut_lineage()

    def _cut_lineage(self) -> None:
        old = self.states
        if self.scratch:
            path = f"{self.scratch}/iteration-{self.accepted}"
            old.saveAsPickleFile(path, 1)
            self.states = old.context.pickleFile(literal(path).replace(",", "?"), 1).map(lambda state: state)
        else:
            self.states = self._partitioned(
                old
            )  # a shuffle keeps tasks small, though a lost one is replayed from the start
        self.states.persist(StorageLevel.MEMORY_AND_DISK).count()
        old.unpersist()
        # Only now: replaying a lost executor's steps needs them, and even unpersisting one deletes its workers' file.
        while self.scratch and self.broadcasts:
            self.broadcasts.pop().destroy()


def solve(
    pool: DataFrame, targets: DataFrame, size: Size, config: Config, cache: Cache, scratch: str | None
) -> Solution:
    """`scratch` is a folder that every executor can reach, for checkpoints."""
    if not size.steerable_start:
        return Solution(None, Outcome("converged", size.fixed, size.fixed, size.fixed), 0.0)
    began, solver, fixed = time.perf_counter(), config.solver, size.fixed
    blocks = solver.blocks and -(-solver.blocks // size.partitions)
    plan = Plan(solver.method, blocks, solver.gap, solver.max_iterations)
    packed = cache.keep(_packed(pool, targets, size, config))
    states = packed.select("state").rdd.map(lambda row: pickle.loads(row[0]))

    def report(iteration: int, gap: float) -> None:
        progress.step(f"iteration {iteration}: gap {gap:.1e} (stops at {plan.tolerance:.0e})")

    if size.partitions == 1:
        held: RDD = states.mapPartitions(lambda part: tasks.solve_alone(part, fixed, plan)).persist(
            StorageLevel.MEMORY_AND_DISK
        )
        outcome = held.values().collect()[0]
        report(len(outcome.history), (outcome.objective - outcome.lower_bound) / outcome.objective_start)
        answers = held.map(lambda answer: (0, answer[0]))
    else:
        iterate = _OnSpark(states, size, plan, scratch)
        outcome = minimise(iterate.total(iterate.states)[:-1], fixed, iterate, plan, report)
        if iterate.proposal is not None:
            iterate.proposal.unpersist()
        held = iterate.states
        answers = held.map(lambda state: (state.number, state.x.tobytes()))
    cache.keep_rdd(held)
    seconds = time.perf_counter() - began

    by_partition = pool.sparkSession.createDataFrame(answers, "partition int, x binary")
    joined = packed.select("partition", "ids").hint("merge").join(by_partition, "partition", "inner")
    kind = pool.schema["producer"].dataType.simpleString()
    return Solution(joined.mapInArrow(tasks.unpack, f"producer {kind}, consumer {kind}, x double"), outcome, seconds)
