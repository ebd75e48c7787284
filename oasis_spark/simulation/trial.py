"""One experiment in memory: the design and the readout of the Spark jobs, through the same solver and inference."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from oasis_spark.arrays import Floats, Ints
from oasis_spark.cells import POOL, REST
from oasis_spark.config import Config
from oasis_spark.inference.effects import Effect, Metric
from oasis_spark.inference.feedback import DOSES, Curve, EdgeRows, directions, edge_doses, ranking_shares, sample_size
from oasis_spark.inference.members import BUCKETS, Frame, Members
from oasis_spark.inference.readout import Question, read_out
from oasis_spark.inference.sums import Sums
from oasis_spark.simulation.network import Network
from oasis_spark.simulation.worlds import World
from oasis_spark.solver.loop import Plan, solve_whole
from oasis_spark.solver.problem import Part

_CHUNK = 16_384  # edges at a time, which keeps the curve's work in the processor's cache


def draw_cells(network: Network, config: Config, rng: np.random.Generator) -> Ints:
    """A fresh assignment, as another experiment name would give."""
    u = rng.random(network.members)
    u = u if network.cluster is None else u[network.cluster]
    cell = np.searchsorted(config.boundaries, u, side="right")
    return np.where(cell < len(config.boundaries), cell, np.where(u >= 1 - config.pool_width, POOL, REST)).astype(
        np.int8
    )


def draw_jitter(network: Network, config: Config, rng: np.random.Generator) -> Floats:
    return (config.compensation.jitter or 0.0) * rng.uniform(-1, 1, network.members)


@dataclass(frozen=True)
class Trial:
    network: Network
    cell: Ints
    served: Floats
    jitter: Floats | float = 0.0  # the share of each member's target that was added to it

    @cached_property
    def arm(self) -> Ints:
        """-1 outside the arms."""
        return self.cell // 2

    @cached_property
    def outgoing(self) -> list[tuple[Ints, Ints, EdgeRows]]:
        """For each arm, its members' outgoing edges: their numbers, their producers and their rows."""
        network = self.network
        found: list[tuple[Ints, Ints, EdgeRows]] = []
        producer_arm = self.arm[network.producer]
        for arm in range(len(network.p)):
            edges = np.flatnonzero(producer_arm == arm)
            producer, consumer, cluster = network.producer[edges], network.consumer[edges], network.cluster
            rows = EdgeRows(
                network.p.take(edges, axis=1),
                self.served[edges],
                self.arm[consumer],
                np.zeros(len(edges), bool) if cluster is None else cluster[producer] == cluster[consumer],
                network.producer_degree[producer],
                network.consumer_degree[consumer],
                network.strength[edges],
            )
            found.append((edges, producer, rows))
        return found

    @cached_property
    def disturbance(self) -> float:
        """The total variation that compensation adds to a consumer's ranking, averaged over all consumers."""
        network = self.network
        pool = self.cell[network.consumer] == POOL
        return float(
            np.abs(self.served[pool] - network.p[0, pool]).sum() / 2 / np.count_nonzero(network.consumer_degree)
        )


@dataclass(frozen=True)
class Problem:
    unsteered: Floats
    variables: Ints  # the edges that the solver moves
    rescaled: Ints  # the pool's other edges
    others: Floats  # for each member, the base probability of those other edges
    part: Part | None
    gap: Floats  # of the part's producers
    fixed: float


def pose(network: Network, cell: Ints, config: Config, jitter: Floats | float = 0.0) -> Problem:
    base, n = network.p[0], network.members
    consumer_cell = cell[network.consumer]
    unsteered = base.copy()
    for k in range(1, len(network.p)):
        np.copyto(unsteered, network.p[k], where=consumer_cell // 2 == k)
    measured = ((cell >= 0) & (cell % 2 == 0))[network.producer]

    edges = np.flatnonzero(measured)
    producer, strength = network.producer[edges], network.strength[edges]
    arm = cell[producer] // 2
    wanted = network.p[arm, edges]
    if config.pilot:
        shares = np.bincount(cell[cell >= 0] // 2, minlength=len(network.p)) / n
        wanted = np.where(consumer_cell[edges] // 2 == arm, wanted / shares[arm], 0.0)
    gap = np.bincount(producer, strength * (wanted - unsteered[edges]), n).astype(float)
    to_aim = gap + jitter * np.bincount(producer, strength * wanted, n)

    variables = edges[(consumer_cell[edges] == POOL) & (strength * base[edges] > 0)]
    producer, consumer = network.producer[variables], network.consumer[variables]
    strength, start = network.strength[variables], base[variables]
    rescaled = np.flatnonzero((consumer_cell == POOL) & ~measured)
    others = np.bincount(network.consumer[rescaled], base[rescaled], n).astype(float)
    mass = np.bincount(producer, strength * start, n).astype(float)
    part = None
    if len(variables):
        part = Part.pack(consumer, producer, strength, start, others[consumer], mass[producer], config.risk.bounds)
    return Problem(unsteered, variables, rescaled, others, part, to_aim[mass > 0], float(np.sum(gap[mass == 0] ** 2)))


def design_in_memory(network: Network, cell: Ints, config: Config, jitter: Floats | float = 0.0) -> Trial:
    problem, risk, solver = pose(network, cell, config, jitter), config.risk, config.solver
    served = problem.unsteered
    if problem.part:
        plan = Plan(solver.method, solver.blocks, solver.gap, solver.max_iterations)
        x, _ = solve_whole(problem.part, problem.gap, problem.fixed, plan)
        served[problem.variables] = x
        taken = np.bincount(network.consumer[problem.variables], x - problem.part.base, network.members)
        scale = 1 - taken / np.where(problem.others > 0, problem.others, 1)
        served[problem.rescaled] *= scale.clip(risk.s_min, risk.s_max)[network.consumer[problem.rescaled]]
    return Trial(network, cell, served, jitter)


def observe(
    trial: Trial, world: World, luck: Floats, rng: np.random.Generator, with_doses: bool, curve_edges: int | None = None
) -> Members:
    """Play the experiment, and return what `estimate` would know of the members in arms."""
    network, n = trial.network, trial.network.members
    shares = ranking_shares(np.bincount(trial.arm[trial.arm >= 0], minlength=len(network.p)).astype(float), n)
    doses, direction = np.zeros((n, len(DOSES))), np.arange(n) % directions(len(network.p))
    exposure, arm_children, arm_exposure, arm_squares = np.zeros((4, n))
    for arm, (edges, producer, rows) in enumerate(trial.outgoing):
        feedback = world.feedback(edges, rows.served, rng)
        exposure += np.bincount(producer, feedback, n)
        inside = np.flatnonzero(rows.consumer_arm == arm)
        for total, power in ((arm_children, 0), (arm_exposure, 1), (arm_squares, 2)):
            total += np.bincount(producer[inside], feedback[inside] ** power, n)
        if with_doses and len(edges):
            wanted = sample_size(float(np.sum(trial.arm == arm)), len(network.p), curve_edges)
            sample = np.flatnonzero(rng.random(len(edges)) < wanted / len(edges))
            curve = Curve.fit(rows[sample], sample, np.ones(len(sample)), feedback[sample])
            spans = [slice(k, k + _CHUNK) for k in range(0, len(edges), _CHUNK)]
            chunks = [edge_doses(rows[span], curve, arm, shares, direction[producer[span]]) for span in spans]
            doses += np.transpose([np.bincount(producer, dose, n) for dose in np.hstack(chunks)])
    units = np.arange(n) if network.cluster is None else network.cluster
    everyone = Members(
        bucket=rng.integers(BUCKETS, size=n)[units],
        side=np.zeros(n, int) if network.side is None else network.side,
        cell=trial.cell.astype(int),
        traits=np.c_[network.producer_degree, network.consumer_degree, network.totals.T][
            :, : None if with_doses else 0
        ],
        covariates=np.empty((n, 0)),
        values=world.responses(trial.arm.clip(0), exposure, luck)[:, None],
        doses=doses,
        direction=direction,
        jitter=trial.jitter * (trial.cell % 2 == 0).astype(float),
        exposure=exposure,
        children=network.producer_degree,
        arm_children=arm_children,
        arm_exposure=arm_exposure,
        arm_squares=arm_squares,
    )
    return everyone[trial.cell >= 0]


def reduce_members(members: Members, network: Network, config: Config) -> tuple[Sums, Frame, Question]:
    sides = 1 if network.side is None else 2
    exposures = [members.exposure[members.steerable(arm)] for arm in range(len(config.arms))]
    ranges = np.array([(z.min(), z.max(), len(z)) if len(z) else (0, 0, 0) for z in exposures], dtype=float)
    valued = np.ones((sides, 1), bool)
    frame = Frame.over(members, sides, ranges, config.estimate.winsorize, valued)
    clustered = network.cluster is not None
    question = Question(config.arm_names, [Metric("response", 0)], valued, config.estimate, clustered, not config.pilot)
    return Sums.of(members, frame), frame, question


def analyse(members: Members, network: Network, config: Config) -> list[Effect]:
    return read_out(*reduce_members(members, network, config)).effects
