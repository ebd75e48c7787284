"""One experiment in memory: it is designed, served in a world, and recorded."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from oasis_spark.boosts.kind import ESTIMATORS
from oasis_spark.boosts.solver.loop import SolverOptions, solve_whole
from oasis_spark.boosts.solver.problem import Part
from oasis_spark.boosts.solver.targets import (
    Aiming,
    NewEdgeRule,
    Shrinkage,
    Sorting,
    Terms,
    edge_terms,
    is_variable,
    readings_of,
    serve,
    stretched_totals,
    sums_by_size,
    under_arm,
    unmeasured_base,
)
from oasis_spark.boosts.stats.curve import Curve, EdgeRows, are_too_steep, curve_sample_size, direction_count
from oasis_spark.boosts.stats.members import BoostedMembers, PairFeedback, ProducerSums, count_children, declared
from oasis_spark.common.arrays import BUCKETS, Flags, Floats, Ints
from oasis_spark.common.grouped import sums_by
from oasis_spark.config import Config
from oasis_spark.groups.cells import POOL, REST, arm_of, arm_served, in_arm, is_measured, ranking_shares
from oasis_spark.simulation.worlds.graph import ArrayGraph
from oasis_spark.simulation.worlds.living import Candidates, History, LivingWorld, Ranker
from oasis_spark.simulation.worlds.moving import FeedWorld
from oasis_spark.simulation.worlds.still import World

# ----------------------------------------------------------------------------------------------------------------------
# One experiment as it is served: everyone's cell, and what the design gives each edge.


@dataclass(frozen=True)
class Trial:
    graph: ArrayGraph
    cell: Ints
    served: Floats
    pair_boosts: Floats  # of each edge
    jitter: Floats | float = 0.0  # the share of each member's target that was added to it
    producer_boosts: Floats | None = None  # of each member, for pairs that the graph lacks

    def factors(self, live: ArrayGraph, logged: Ints) -> Floats:
        """Return what the ranker multiplies each live edge's score by, for a consumer in the pool.

        `logged` is each live edge's number in the graph, or -1.
        """
        by_producer = 1.0 if self.producer_boosts is None else self.producer_boosts[live.producer]
        return np.where(logged >= 0, self.pair_boosts[logged], by_producer)

    @cached_property
    def arm(self) -> Ints:
        """Return each member's arm, or NO_ARM outside the arms."""
        return arm_of(self.cell)

    @cached_property
    def outgoing(self) -> list[tuple[Ints, Ints, EdgeRows]]:
        """Return, for each arm, its members' outgoing edges: their numbers, their producers and their rows."""
        graph = self.graph
        found: list[tuple[Ints, Ints, EdgeRows]] = []
        producer_arm = self.arm[graph.producer]
        for arm in range(len(graph.p)):
            edges = np.flatnonzero(producer_arm == arm)
            producer, consumer, cluster = graph.producer[edges], graph.consumer[edges], graph.cluster
            rows = EdgeRows(
                graph.p.take(edges, axis=1),
                self.served[edges],
                self.arm[consumer],
                np.zeros(len(edges), bool) if cluster is None else cluster[producer] == cluster[consumer],
                graph.producer_degree[producer],
                graph.consumer_degree[consumer],
                graph.strength[edges],
            )
            found.append((edges, producer, rows))
        return found

    @cached_property
    def disturbance(self) -> float:
        """Return the total variation that compensation adds to a consumer's ranking, averaged over all consumers."""
        graph = self.graph
        pool = self.cell[graph.consumer] == POOL
        return float(np.abs(self.served[pool] - graph.p[0, pool]).sum() / 2 / np.count_nonzero(graph.consumer_degree))


# ----------------------------------------------------------------------------------------------------------------------
# One experiment's design in memory, through the same functions of `solver` as the Spark job's.


def draw_cells(graph: ArrayGraph, config: Config, rng: np.random.Generator) -> Ints:
    """Draw a fresh assignment, as another experiment name would give."""
    u = rng.random(graph.members)
    u = u if graph.cluster is None else u[graph.cluster]
    cell = np.searchsorted(config.boundaries, u, side="right")
    return np.where(cell < len(config.boundaries), cell, np.where(u >= 1 - config.pool_width, POOL, REST)).astype(
        np.int8
    )


def draw_jitter(graph: ArrayGraph, config: Config, rng: np.random.Generator) -> Floats:
    return (config.compensation.jitter or 0.0) * rng.uniform(-1, 1, graph.members)


@dataclass(frozen=True)
class Problem:
    variables: Ints  # the edges that the solver moves
    part: Part | None
    gap: Floats  # of the part's producers
    fixed: float  # the squared gaps of the measured producers that have no variable
    sums: dict[str, Floats]  # of `targets.edge_terms`, for each member
    aiming: Aiming


def _producer_sums(graph: ArrayGraph, cell: Ints, config: Config) -> tuple[dict[str, Floats], Aiming]:
    arm_sizes, steepness = np.bincount(arm_of(cell[in_arm(cell)]), minlength=len(graph.p)), graph.steepness
    terms = Terms.of(arm_sizes, graph.members, config.pilot, config.compensation.needs_shrinkage, steepness > 1)
    edges = graph.keeping(np.flatnonzero(in_arm(cell)[graph.producer]))
    by_edge = edge_terms(edges.p, edges.strength, cell[edges.producer], cell[edges.consumer], terms)
    sums = {name: edges.by_producer(term) for name, term in by_edge.items()}
    if terms.ranking_shares is None:
        return sums, Aiming()
    readings, degree = readings_of(sums, len(graph.p)), sums["degree"]
    shrinkage, sorting = Shrinkage(sums_by_size(readings, degree), terms.ranking_shares, config.pilot), Sorting()
    if steepness > 1:
        sorting = Sorting.of(steepness, stretched_totals(shrinkage, readings, degree, steepness))
    return sums, Aiming(shrinkage, config.compensation.targets == "pooled", sorting)


def build_problem(graph: ArrayGraph, cell: Ints, config: Config, jitter: Floats | float = 0.0) -> Problem:
    sums, aiming = _producer_sums(graph, cell, config)
    gap = aiming.aims(sums, arm_served(cell), np.asarray(jitter)).gap
    steerable, producer_cell, base = sums["variables"] > 0, cell[graph.producer], graph.p[0]
    fixed = float(np.sum(gap[is_measured(cell) & ~steerable] ** 2))

    variables = np.flatnonzero(is_variable(producer_cell, cell[graph.consumer], graph.strength, base))
    part = None
    if len(variables):
        free, others = (
            graph.keeping(variables),
            unmeasured_base(producer_cell, base, graph.consumer, graph.members),
        )
        of_each = free.strength, free.p[0], others[free.consumer], sums["mass"][free.producer]
        part = Part.pack(free.consumer, free.producer, *of_each, config.risk.bounds)
    return Problem(variables, part, gap[steerable], fixed, sums, aiming)


def _producer_boosts(problem: Problem, cell: Ints, config: Config, jitter: Floats | float) -> Floats | None:
    shrinkage, sorting = problem.aiming.shrinkage, problem.aiming.sorting
    if not (shrinkage and config.compensation.new_edges):
        return None
    size, sums = config.compensation.jitter or 0.0, problem.sums
    rule = NewEdgeRule(shrinkage, sorting, float(np.mean(cell == POOL)), size, *config.risk.new_edge_bounds)
    draw = np.broadcast_to(jitter / (size or 1), len(cell))
    factors = rule.factors(readings_of(sums, len(config.arms)), sums["degree"], arm_served(cell), draw)
    return np.where(is_measured(cell), factors, 1.0)


def design_in_memory(graph: ArrayGraph, cell: Ints, config: Config, jitter: Floats | float = 0.0) -> Trial:
    problem, solver = build_problem(graph, cell, config, jitter), config.solver
    consumer_cell = cell[graph.consumer]
    p, boosts = under_arm(graph.p, arm_served(consumer_cell)), np.ones(len(consumer_cell))
    if problem.part:
        options = SolverOptions(solver.method, solver.blocks, solver.stop_at, solver.max_iterations)
        p[problem.variables], _ = solve_whole(problem.part, problem.gap, problem.fixed, options)
        pool = np.flatnonzero(consumer_cell == POOL)
        base, producer_cell, consumer = graph.p[0, pool], cell[graph.producer[pool]], graph.consumer[pool]
        served = serve(p[pool], base, producer_cell, consumer, graph.members, config.risk.bounds)
        p[pool], boosts[pool] = served.p, served.boost
    return Trial(graph, cell, p, boosts, jitter, _producer_boosts(problem, cell, config, jitter))


# ----------------------------------------------------------------------------------------------------------------------
# What `estimate` would know of an experiment.


@dataclass(frozen=True)
class Delivered:
    """The table of feedback: a row for each pair whose producer is in an arm."""

    producer: Ints
    consumer: Ints
    feedback: Floats
    other_kinds: tuple[Floats, ...] = ()


@dataclass(frozen=True)
class Observation:
    trial: Trial
    members: BoostedMembers  # those in arms who are analysed
    delivered: Delivered
    bucket: Ints  # of every member, in an arm or not
    analysed: Flags  # of every member: whether it is one of `members`
    moderators: Floats  # of every member
    newcomers: tuple[Ints, Floats] | None = None  # if they are counted: their numbers and their responses
    is_steep: bool = False  # the feedback curves were too steep to be used


def record(
    trial: Trial,
    delivered: Delivered,
    responses: Floats,
    rng: np.random.Generator,
    curves: list[Curve | None] | None,
    direction: Ints,
    known: Flags | bool = True,
    moderators: Floats | None = None,
) -> Observation:
    """Record what a readout would see of the experiment.

    `curves` are the arms' feedback curves. After a pilot there are none, nor any features of the graph.
    """
    graph, n = trial.graph, trial.graph.members
    analysed, moderators = in_arm(trial.cell) & known, np.empty((n, 0)) if moderators is None else moderators
    if is_steep := are_too_steep(curves or []):
        curves = [None] * len(graph.p)
    sums = _observed_sums(trial, delivered, curves, direction)
    bucket = rng.integers(BUCKETS, size=n)[np.arange(n) if graph.cluster is None else graph.cluster]
    features = np.c_[graph.producer_degree, graph.consumer_degree, graph.totals.T]
    everyone = BoostedMembers(
        bucket=bucket,
        side=graph.sides,
        cell=trial.cell.astype(int),
        design_features=features if curves else np.empty((n, 0)),
        covariates=np.empty((n, 0)),
        values=responses,
        sums=declared(sums),
        direction=direction,
        jitter=np.where(is_measured(trial.cell), trial.jitter, 0.0),
        exposure=sums["exposure"],
        children=sums["children"],
        arm_children=sums["arm_children"],
        degree=graph.producer_degree,
        tilts=graph.tilts if curves else np.empty((n, 0)),
        moderators=moderators,
    )
    return Observation(trial, everyone[analysed], delivered, bucket, analysed, moderators, is_steep=is_steep)


def _observed_sums(
    trial: Trial, delivered: Delivered, curves: list[Curve | None] | None, direction: Ints
) -> dict[str, Floats]:
    graph, arms, arm = trial.graph, len(trial.graph.p), trial.arm
    shares = ranking_shares(np.bincount(arm[in_arm(trial.cell)], minlength=arms), graph.members)
    summer = ProducerSums(list(ESTIMATORS.values()), curves or [None] * arms, shares, pilot=curves is None)
    sums = count_children(graph.producer, arm[graph.consumer] == arm[graph.producer], graph.members)
    pairs = PairFeedback(delivered.feedback, arm[delivered.consumer] == arm[delivered.producer])
    sums |= summer.over_feedback(pairs, delivered.producer, graph.members)
    for _, producer, rows in trial.outgoing:
        for name, part in summer.over_edges(rows, producer, arm[producer], direction[producer], graph.members).items():
            sums[name] = sums.get(name, 0.0) + part
    return sums


# ----------------------------------------------------------------------------------------------------------------------
# Serving a trial in a world, and recording what happens.


def fit_curves(
    trial: Trial, feedback: list[Floats], rng: np.random.Generator, curve_edges: int | None = None
) -> list[Curve | None]:
    """Fit each arm's feedback curve, from the feedback on each of its `outgoing` edges."""
    curves = []
    for arm, ((edges, _, rows), amounts) in enumerate(zip(trial.outgoing, feedback, strict=True)):
        wanted = curve_sample_size(float(np.sum(trial.arm == arm)), len(feedback), curve_edges)
        sample = np.flatnonzero(rng.random(len(edges)) * len(edges) < wanted)
        curves.append(Curve.fit(rows[sample], sample, np.ones(len(sample)), amounts[sample]))
    return curves


def observe(
    trial: Trial,
    world: World,
    luck: Floats,
    rng: np.random.Generator,
    with_doses: bool,
    curve_edges: int | None = None,
    direction: Ints | None = None,
) -> Observation:
    """Play the experiment in a world where the feedback falls on the design's own edges."""
    graph, arms = trial.graph, len(trial.graph.p)
    direction = np.arange(graph.members) % direction_count(arms) if direction is None else direction
    feedback = [world.feedback(edges, rows.served, rng) for edges, _, rows in trial.outgoing]
    curves = fit_curves(trial, feedback, rng, curve_edges) if with_doses else None
    edges = np.concatenate([edges for edges, _, _ in trial.outgoing])
    delivered = Delivered(graph.producer[edges], graph.consumer[edges], np.concatenate(feedback))
    total = sums_by(delivered.producer, delivered.feedback, graph.members)
    responses = world.responses(arm_served(trial.cell), total, luck)[:, None]
    return record(trial, delivered, responses, rng, curves, direction)


def play(
    trial: Trial, world: FeedWorld, factors: Floats, luck: Floats, rng: np.random.Generator, pilot: bool
) -> Observation:
    """Serve the trial, with `factors` on the pool's live edges."""
    live = world.feed.live
    likes = world.likes(partial(world.feed.served_attention, trial.cell, factors), rng)
    edges = np.flatnonzero(in_arm(trial.cell)[live.producer] & (likes > 0))
    delivered = Delivered(live.producer[edges], live.consumer[edges], likes[edges])
    responses = world.responses(arm_served(trial.cell), live.by_producer(likes), luck)
    curves = None if pilot else [None] * len(live.p)
    return record(trial, delivered, responses, rng, curves, np.zeros(live.members, int))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Reading:
    """What the readout is told, beyond the first kind of feedback."""

    moderators: bool = False
    every_kind: bool = False
    newcomers: bool = False


def _observed(
    world: LivingWorld, trial: Trial, history: History, reading: Reading, rng: np.random.Generator, pilot: bool
) -> Observation:
    members, kinds = world.log.members, list(history.feedback.values())[: None if reading.every_kind else 1]
    rows = np.flatnonzero(in_arm(trial.cell)[history.producer] & np.any(np.array(kinds) > 0, axis=0))
    keys, pair = np.unique(history.consumer[rows] * members + history.producer[rows], return_inverse=True)
    first, *others = (sums_by(pair, kind[rows], len(keys)) for kind in kinds)
    delivered = Delivered(keys % members, keys // members, first, tuple(others))
    moderators = np.column_stack(list(world.moderators.values())) if reading.moderators else None
    curves: list | None = None if pilot else [None] * len(world.log.p)
    seen = record(trial, delivered, history.responses, rng, curves, np.zeros(members, int), world.known, moderators)
    if not reading.newcomers:
        return seen
    new = np.flatnonzero(in_arm(trial.cell) & world.exists & ~world.known)
    return replace(seen, newcomers=(new, history.responses[new]))


def play_experiment(
    world: LivingWorld, trial: Trial, readings: list[Reading], rng: np.random.Generator, pilot: bool
) -> list[Observation]:
    """Play the experiment once, and return it as each way of reading it sees it."""
    if trial.producer_boosts is not None:  # a run has no factor for a member whom it does not know
        trial = replace(trial, producer_boosts=np.where(world.known, trial.producer_boosts, 1.0))
    history = world.play(serving(trial), rng)
    if world.resentment and trial.producer_boosts is not None:
        history.responses[:, 0] -= world.resentment * np.abs(np.log(trial.producer_boosts))
    return [_observed(world, trial, history, reading, rng, pilot) for reading in readings]


def serving(trial: Trial) -> Ranker:
    """Return the experiment's ranker.

    Each consumer gets its arm's scores, and the pool gets the design's boosts too.
    """

    def rank(candidates: Candidates) -> Floats:
        live = candidates.live
        cell = trial.cell[live.consumer]
        factors = np.where(cell == POOL, trial.factors(live, candidates.logged), 1.0)
        return candidates.requests.attention(under_arm(live.p, arm_served(cell)) * factors)

    return rank
