"""One repeat in a living world, and the rival design in the same world."""

from collections.abc import Collection
from typing import get_args

import numpy as np

from oasis_spark import config as settings
from oasis_spark.config import Config
from oasis_spark.groups.cells import REST, arm_served, measured_cell
from oasis_spark.simulation.repeats.answers import Answer, Truth, oracle_answers, plain_answers, readout_answers
from oasis_spark.simulation.repeats.draws import draw_assignment, has_two_measured, world_rng
from oasis_spark.simulation.trials.checking import read_out_and_check
from oasis_spark.simulation.trials.designing import design_in_memory
from oasis_spark.simulation.trials.playing import Reading, play_experiment
from oasis_spark.simulation.trials.reading import prepare
from oasis_spark.simulation.worlds.graph import ArrayGraph
from oasis_spark.simulation.worlds.living.leaving import leaving_world
from oasis_spark.simulation.worlds.living.posting import posting_world
from oasis_spark.simulation.worlds.living.rankers import interleaved
from oasis_spark.simulation.worlds.living.world import TRUTH_DRAWS, LivingWorld
from oasis_spark.stats.estimators import ESTIMATORS, Registry


def usual_reading(world: LivingWorld) -> Reading:
    """A rehearsal has what the world calls for, except the model's call of who is keen."""
    return Reading(every_kind=world.name.startswith("views"), newcomers=world.name == "newcomers")


def living_worlds(
    graph: ArrayGraph, names: Collection[str], new_share: float, seed: int = 0, draws: int = TRUTH_DRAWS
) -> list[LivingWorld]:
    return [
        leaving_world(graph, seed, draws) if name == "leaving" else posting_world(name, graph, new_share, seed, draws)
        for name in get_args(settings.LivingWorld)
        if name in names
    ]


def _truths(world: LivingWorld, columns: Collection[int]) -> dict[int, Truth]:
    truths = {}
    for column in columns:
        suffix, means = world.suffixes[column], world.truth[:, column]
        inert = world.inert or suffix == "_no_effect"
        truths[column] = Truth(world.name + suffix, np.full_like(means, means[0]) if inert else means, inert)
    return truths


def read_out_world(
    world: LivingWorld,
    config: Config,
    number: int,
    readings: list[Reading],
    columns: Collection[int],
    estimators: Registry,
) -> list[list[Answer]]:
    """One experiment, and the answers of each way of reading it. `columns` are the responses to give answers for."""
    assignment = draw_assignment(world.log, config, number)
    counted = np.where(world.counted.T & world.known, assignment[0] if assignment else REST, REST)
    if not assignment or not all(has_two_measured(each, len(config.arms)) for each in counted):
        return [[] for _ in readings]
    (cell, jitter), rng = assignment, world_rng(world.name, config, number)
    trial = design_in_memory(world.log, cell, config, jitter)
    ideal = world.launches[number % world.draws, arm_served(cell), np.arange(len(cell))].astype(float)
    found = []
    for seen in play_experiment(world, trial, readings, rng, config.pilot):
        answers, checked = [], read_out_and_check(prepare(seen, config, True, world.has_values), estimators)
        for column, truth in _truths(world, columns).items():
            everyone = np.where(world.counted[:, column], cell, REST)
            answers += oracle_answers(truth, config, world.log, everyone, ideal[:, column], seen.moderators)
            answers += readout_answers(truth, config, checked, str(column), trial.disturbance, trial.disturbance)
        found.append(answers)
    return found


def living_repeat(
    worlds: list[LivingWorld], config: Config, number: int, estimators: Registry = ESTIMATORS
) -> list[Answer]:
    """For the response that each world is about. In `keen`, whether there was any like hardly moves."""
    answers = []
    for world in worlds:
        columns = range(1 if world.name == "keen" or world.inert else 2)
        answers += read_out_world(world, config, number, [usual_reading(world)], columns, estimators)[0]
    return answers


def living_interleaving(world: LivingWorld, config: Config, number: int) -> list[Answer]:
    """Counterfactual interleaving: all producers are split evenly among the arms, and no consumer is in one."""
    rng = world_rng("interleaving", config, number)
    arm = rng.integers(len(config.arms), size=world.log.members)
    responses = world.play(interleaved(arm, rng), rng).responses
    return [
        answer
        for column, truth in _truths(world, range(2)).items()
        for answer in plain_answers(
            truth,
            config,
            "interleaving",
            np.where(world.counted[:, column], measured_cell(arm), REST),
            responses[:, column],
        )
    ]
