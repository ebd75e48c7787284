"""One repeat of an experiment in each kind of world, and of the rival design in the same world."""

from collections.abc import Collection
from dataclasses import replace
from typing import get_args

import numpy as np

from oasis_spark import config as settings
from oasis_spark.boosts.kind import ESTIMATORS
from oasis_spark.boosts.stats.dose import Dose
from oasis_spark.common.arrays import Floats, Ints
from oasis_spark.common.grouped import sums_by
from oasis_spark.config import Compensation, Config
from oasis_spark.groups.cells import MEASURED, REST, arm_served, cell_count, in_arm, measured_cell
from oasis_spark.simulation.answers import Answer, Truth, oracle_answers, plain_answers, readout_answers
from oasis_spark.simulation.placed import play_placed
from oasis_spark.simulation.reading import prepare, read_out_and_check
from oasis_spark.simulation.trials import (
    Reading,
    Trial,
    design_in_memory,
    draw_cells,
    draw_jitter,
    observe,
    play,
    play_experiment,
)
from oasis_spark.simulation.worlds.graph import PAPER_CLUSTERS, ArrayGraph
from oasis_spark.simulation.worlds.living import TRUTH_DRAWS, LivingWorld, interleaved, leaving_world, posting_world
from oasis_spark.simulation.worlds.moving import RESPONSES, FeedWorld
from oasis_spark.simulation.worlds.still import World
from oasis_spark.stats.estimators import Registry

# ----------------------------------------------------------------------------------------------------------------------
# What each repeat draws at random: its groups, its jitter, and its world's luck.


def has_two_measured(cell: Ints, arms: int) -> bool:
    return bool(np.bincount(cell[in_arm(cell)], minlength=cell_count(arms))[MEASURED].min() >= 2)


def draw_assignment(graph: ArrayGraph, config: Config, number: int) -> tuple[Ints, Floats] | None:
    """Return a repeat's cells and jitter, or None for an assignment that `design` would refuse."""
    seed = [config.simulate.seed, number]
    cell = draw_cells(graph, config, np.random.default_rng(seed))
    if not has_two_measured(cell, len(config.arms)):
        return None
    return cell, draw_jitter(graph, config, np.random.default_rng([*seed, 2]))


def world_rng(name: str, config: Config, number: int) -> np.random.Generator:
    """Seed a generator by the world's name, so that its answers do not depend on which others are run."""
    return np.random.default_rng([config.simulate.seed, number, *name.encode()])


# ----------------------------------------------------------------------------------------------------------------------
# One repeat in worlds whose feedback stays on the logged edges, and the paper's baseline in the same worlds.


def _answers(
    trial: Trial, world: World, config: Config, estimators: Registry, rng: np.random.Generator
) -> list[Answer]:
    luck, truth = rng.normal(size=world.graph.members), Truth(world.name, world.truth, world.inert)
    arm = arm_served(trial.cell)
    ideal = world.responses(arm, world.deliver(world.target[arm, np.arange(len(arm))], rng), luck)
    seen = observe(trial, world, luck, rng, not config.pilot, config.estimate.curve_edges)
    checked = read_out_and_check(prepare(seen, config), estimators)
    return [
        *oracle_answers(truth, config, trial.graph, trial.cell, ideal),
        *readout_answers(truth, config, checked, "0", trial.disturbance, trial.disturbance),
    ]


def repeat(worlds: list[World], config: Config, number: int, estimators: Registry = ESTIMATORS) -> list[Answer]:
    """Run one repeat in each of these worlds. Worlds on the same graph share the design."""
    if not worlds or not (assignment := draw_assignment(worlds[0].graph, config, number)):
        return []
    cell, jitter = assignment
    trials: dict[int, Trial] = {}
    answers = []
    for world in worlds:
        if id(world.graph) not in trials:
            trials[id(world.graph)] = design_in_memory(world.graph, cell, config, jitter)
        answers += _answers(trials[id(world.graph)], world, config, estimators, world_rng(world.name, config, number))
    return answers


def cluster_baseline(worlds: list[World], config: Config, number: int) -> list[Answer]:
    """Run the paper's baseline: one of its ten known clusters for each arm, and members as the unit."""
    rng = np.random.default_rng([config.simulate.seed, number, 1])
    graph = worlds[0].graph
    by_cluster = np.full(PAPER_CLUSTERS, REST, np.int8)
    by_cluster[rng.choice(PAPER_CLUSTERS, len(config.arms), replace=False)] = measured_cell(np.arange(len(config.arms)))
    cell = np.repeat(by_cluster, graph.members // PAPER_CLUSTERS)
    edges = np.flatnonzero(in_arm(cell[graph.producer]))
    seen = arm_served(cell)
    served = graph.p[seen[graph.consumer[edges]], edges]
    answers = []
    for world in worlds:
        total = sums_by(graph.producer[edges], world.feedback(edges, served, rng), graph.members)
        responses = world.responses(seen, total, rng.normal(size=graph.members))
        answers += plain_answers(Truth(world.name, world.truth), config, "cluster", cell, responses)
    return answers


# ----------------------------------------------------------------------------------------------------------------------
# One repeat in a feed that sorts and moves, and the rival design in the same feed.


def _feed_truths(world: FeedWorld) -> dict[int, Truth]:
    """Return the truth for each column of responses. Where the arms are the same, one response says it all."""
    truths = {}
    for column, suffix in enumerate(RESPONSES[: 3 if world.name == "moving" else 1 if world.inert else 2]):
        inert, means = world.inert or suffix == "_no_effect", world.truth[:, column]
        truths[column] = Truth(world.name + suffix, np.full_like(means, means[0]) if inert else means, inert)
    return truths


def _moved(trial: Trial, world: FeedWorld, factors: Floats) -> float:
    """Return the share of the average consumer's attention that the boosts move, once requests are sorted."""
    feed = world.feed
    served, unboosted = (feed.served_attention(trial.cell, each) for each in (factors, np.ones(len(factors))))
    attention = feed.live.by_consumer(unboosted)
    return float(
        np.mean(feed.live.by_consumer(np.abs(served - unboosted))[attention > 0] / attention[attention > 0]) / 2
    )


def feed_repeat(
    worlds: list[FeedWorld], config: Config, number: int, estimators: Registry = ESTIMATORS
) -> list[Answer]:
    if not worlds or not (assignment := draw_assignment(worlds[0].feed.log, config, number)):
        return []
    cell, jitter = assignment
    counted = np.where(worlds[0].producers, cell, REST)
    if not has_two_measured(counted, len(config.arms)):
        return []
    answers, arm = [], arm_served(cell)
    for world in worlds:
        feed, rng = world.feed, world_rng(world.name, config, number)
        trial, luck = design_in_memory(feed.log, cell, config, jitter), rng.normal(size=len(cell))
        factors = trial.factors(feed.live, feed.logged)
        so_far, to_come = np.transpose([world.launched_totals(k, rng) for k in range(len(config.arms))], (1, 2, 0))
        each = np.arange(len(cell))
        ideal = world.responses(arm, so_far[each, arm] + rng.poisson(to_come[each, arm]), luck)

        has_values = np.zeros((1 if feed.log.side is None else 2, len(RESPONSES)), bool)
        has_values[0] = True
        seen = play(trial, world, factors, luck, rng, config.pilot)
        checked = read_out_and_check(prepare(seen, config, True, has_values), estimators)
        moved = _moved(trial, world, factors)
        for column, truth in _feed_truths(world).items():
            answers += oracle_answers(truth, config, feed.log, counted, ideal[:, column])
            answers += readout_answers(truth, config, checked, str(column), moved, trial.disturbance)
    return answers


def interleaving(world: FeedWorld, config: Config, number: int) -> list[Answer]:
    """Run counterfactual interleaving, which splits all producers evenly among the arms, and no consumers."""
    feed, rng = world.feed, world_rng("interleaving", config, number)
    arm, luck = rng.integers(len(config.arms), size=feed.live.members), rng.normal(size=feed.live.members)
    attention = feed.requests.interleaved_attention(feed.ranks, arm[feed.live.producer], rng)
    likes = rng.poisson(feed.live.by_producer(attention * feed.appeal)).astype(float)
    # Every consumer sees the same mix of rankers, so its own feed cannot tell the arms apart.
    responses, cell = (
        world.responses(np.zeros_like(arm), likes, luck),
        np.where(world.producers, measured_cell(arm), REST),
    )
    return [
        answer
        for column, truth in _feed_truths(world).items()
        for answer in plain_answers(truth, config, "interleaving", cell, responses[:, column])
    ]


# ----------------------------------------------------------------------------------------------------------------------
# One repeat in a living world, and the rival design in the same world.


def usual_reading(world: LivingWorld) -> Reading:
    """Say how a rehearsal reads this world out.

    A rehearsal has what the world calls for, except the model's call of who is keen.
    """
    return Reading(every_kind=world.name.startswith("views"), newcomers=world.name == "newcomers")


def living_worlds(
    graph: ArrayGraph, names: Collection[str], new_share: float, seed: int = 0, draws: int = TRUTH_DRAWS
) -> list[LivingWorld]:
    return [
        leaving_world(graph, seed, draws) if name == "leaving" else posting_world(name, graph, new_share, seed, draws)
        for name in get_args(settings.LivingWorld)
        if name in names
    ]


def _living_truths(world: LivingWorld, columns: Collection[int]) -> dict[int, Truth]:
    truths = {}
    for column in columns:
        suffix, means = world.suffixes[column], world.truth[:, column]
        inert = world.inert or suffix == "_no_effect"
        truths[column] = Truth(world.name + suffix, np.full_like(means, means[0]) if inert else means, inert)
    return truths


def _counted_assignment(world: LivingWorld, config: Config, number: int) -> tuple[Ints, Floats] | None:
    """Return a repeat's cells and jitter, or None unless every response has two measured members in each arm."""
    assignment = draw_assignment(world.log, config, number)
    counted = np.where(world.counted.T & world.known, assignment[0] if assignment else REST, REST)
    return assignment if all(has_two_measured(each, len(config.arms)) for each in counted) else None


def main_responses(world: LivingWorld) -> range:
    """Return the responses that a world is about. In `keen`, whether there was any like hardly moves."""
    return range(1 if world.name == "keen" or world.inert else 2)


def read_out_world(
    world: LivingWorld,
    config: Config,
    number: int,
    readings: list[Reading],
    columns: Collection[int],
    estimators: Registry,
) -> list[list[Answer]]:
    """Run one experiment, and return the answers of each way of reading it.

    `columns` are the responses to give answers for.
    """
    if (assignment := _counted_assignment(world, config, number)) is None:
        return [[] for _ in readings]
    (cell, jitter), rng = assignment, world_rng(world.name, config, number)
    trial = design_in_memory(world.log, cell, config, jitter)
    ideal = world.launches[number % world.draws, arm_served(cell), np.arange(len(cell))].astype(float)
    found = []
    for seen in play_experiment(world, trial, readings, rng, config.pilot):
        answers, checked = [], read_out_and_check(prepare(seen, config, True, world.has_values), estimators)
        for column, truth in _living_truths(world, columns).items():
            everyone = np.where(world.counted[:, column], cell, REST)
            answers += oracle_answers(truth, config, world.log, everyone, ideal[:, column], seen.moderators)
            answers += readout_answers(truth, config, checked, str(column), trial.disturbance, trial.disturbance)
        found.append(answers)
    return found


def living_repeat(
    worlds: list[LivingWorld], config: Config, number: int, estimators: Registry = ESTIMATORS
) -> list[Answer]:
    answers = []
    for world in worlds:
        answers += read_out_world(world, config, number, [usual_reading(world)], main_responses(world), estimators)[0]
    return answers


def living_interleaving(
    world: LivingWorld, config: Config, number: int, columns: Collection[int] = (0, 1)
) -> list[Answer]:
    """Run counterfactual interleaving, which splits all producers evenly among the arms, and no consumers."""
    rng = world_rng("interleaving", config, number)
    arm = rng.integers(len(config.arms), size=world.log.members)
    responses = world.play(interleaved(arm, rng), rng).responses
    return [
        answer
        for column, truth in _living_truths(world, columns).items()
        for answer in plain_answers(
            truth,
            config,
            "interleaving",
            np.where(world.counted[:, column], measured_cell(arm), REST),
            responses[:, column],
        )
    ]


# ----------------------------------------------------------------------------------------------------------------------
# One repeat of placement in a living world, and of the rival designs in the same world.


def placed_repeat(
    world: LivingWorld, config: Config, number: int, columns: Collection[int], covariates: Floats | None = None
) -> list[Answer]:
    """Run one experiment with placement. `columns` are the responses to give answers for."""
    if (assignment := _counted_assignment(world, config, number)) is None:
        return []
    cell = assignment[0]
    seen, moved = play_placed(world, cell, config, world_rng(world.name, config, number))
    seen = seen if covariates is None else replace(seen, covariates=covariates)
    checked, moved = seen.read_out(config), moved * config.pool_width
    ideal = world.launches[number % world.draws, arm_served(cell), np.arange(len(cell))].astype(float)
    answers = []
    for column, truth in _living_truths(world, columns).items():
        everyone = np.where(world.counted[:, column], cell, REST)
        answers += oracle_answers(truth, config, world.log, everyone, ideal[:, column])
        answers += readout_answers(truth, config, checked, str(column), moved, moved)
    return answers


def with_boosts(config: Config) -> Config:
    """Return the same arms under the boosts that `init` would draft for a feed that moves."""
    compensation = Compensation(new_edges=True, jitter=0.3)
    estimate = config.estimate.model_copy(update={"estimator": Dose.name})
    return config.model_copy(update={"compensation": compensation, "estimate": estimate})


def rivals_repeat(world: LivingWorld, config: Config, number: int, columns: Collection[int]) -> list[Answer]:
    """Run boosts with the same arms, and interleaving, in a world that placement is tried in."""
    [boosted] = read_out_world(world, with_boosts(config), number, [usual_reading(world)], columns, ESTIMATORS)
    totals = [replace(answer, estimator="boosts") for answer in boosted if answer.estimator == Dose.name]
    return totals + living_interleaving(world, config, number, columns)
