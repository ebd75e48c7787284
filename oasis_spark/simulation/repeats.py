"""One repeat of a study: every estimator's answer in every world, beside the truth."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from oasis_spark.arrays import Floats, Ints
from oasis_spark.cells import MEASURED, REST, arm_served, cell_count, in_arm, measured_cell
from oasis_spark.config import Config
from oasis_spark.inference.estimators import ESTIMATORS, Registry
from oasis_spark.inference.estimators.network import NETWORK
from oasis_spark.simulation.graphs import PAPER_CLUSTERS
from oasis_spark.simulation.observation import analyse, observe
from oasis_spark.simulation.trial import Trial, design_in_memory, draw_cells, draw_jitter
from oasis_spark.simulation.worlds import World


@dataclass(frozen=True)
class Answer:
    setting: str
    estimator: str
    true_control_mean: float
    true_effect: float
    estimate: float
    std_error: float
    covered: bool
    rejected: bool  # the interval leaves out 0
    fell_back: bool = False
    disturbance: float = 0.0


def _setting(world: World, config: Config, arm: int) -> str:
    return world.name if len(config.arms) == 2 else f"{world.name},arm={config.arms[arm].name}"


def _plain_answers(world: World, config: Config, name: str, cell: Ints, responses: Floats) -> list[Answer]:
    """Welch's comparison of the measured members."""
    answers = []
    for arm in range(1, len(config.arms)):
        control, treated = responses[cell == measured_cell(0)], responses[cell == measured_cell(arm)]
        estimate, truth = treated.mean() - control.mean(), world.truth[arm] - world.truth[0]
        error = float(np.hypot(stats.sem(control), stats.sem(treated)))
        half = error * stats.t.ppf((1 + config.estimate.confidence) / 2, len(control) + len(treated) - 2)
        verdicts = bool(abs(estimate - truth) <= half), bool(abs(estimate) > half)
        answers.append(Answer(_setting(world, config, arm), name, world.truth[0], truth, estimate, error, *verdicts))
    return answers


def _answers(
    trial: Trial, world: World, config: Config, estimators: Registry, rng: np.random.Generator
) -> list[Answer]:
    luck = rng.normal(size=world.network.members)
    seen = arm_served(trial.cell)
    ideal = world.responses(seen, world.deliver(world.target[seen, np.arange(len(seen))], rng), luck)
    answers = _plain_answers(world, config, "oracle", trial.cell, ideal)
    members = observe(trial, world, luck, rng, not config.pilot, config.estimate.curve_edges)
    for row in analyse(members, world.network, config, estimators):
        if row.effect is None or row.std_error is None or row.ci_low is None or row.ci_high is None:
            continue
        arm = config.arm_names.index(row.arm)
        control, truth = world.truth[0], world.truth[arm] - world.truth[0]
        if row.estimator == NETWORK and not world.inert:
            continue  # the true network effect is known only where it is 0
        verdicts = bool(row.ci_low <= truth <= row.ci_high), not row.ci_low <= 0 <= row.ci_high
        setting = _setting(world, config, arm)
        answers.append(
            Answer(
                setting,
                row.estimator,
                control,
                truth,
                row.effect,
                row.std_error,
                *verdicts,
                row.fell_back,
                trial.disturbance,
            )
        )
    return answers


def repeat(worlds: list[World], config: Config, number: int, estimators: Registry = ESTIMATORS) -> list[Answer]:
    """Worlds on the same network share the design. An assignment that `design` would refuse gives no answers."""
    seed = [config.simulate.seed, number]
    cell = draw_cells(worlds[0].network, config, np.random.default_rng(seed))
    if np.bincount(cell[in_arm(cell)], minlength=cell_count(len(config.arms)))[MEASURED].min() < 2:
        return []
    jitter = draw_jitter(worlds[0].network, config, np.random.default_rng([*seed, 2]))
    trials: dict[int, Trial] = {}
    answers = []
    for world in worlds:
        if id(world.network) not in trials:
            trials[id(world.network)] = design_in_memory(world.network, cell, config, jitter)
        # Seeded by the world's name, so that its answers do not depend on which others are run.
        rng = np.random.default_rng([*seed, *world.name.encode()])
        answers += _answers(trials[id(world.network)], world, config, estimators, rng)
    return answers


def cluster_baseline(worlds: list[World], config: Config, number: int) -> list[Answer]:
    """The paper's baseline: one of its ten known clusters for each arm, and members as the unit."""
    rng = np.random.default_rng([config.simulate.seed, number, 1])
    network = worlds[0].network
    by_cluster = np.full(PAPER_CLUSTERS, REST, np.int8)
    by_cluster[rng.choice(PAPER_CLUSTERS, len(config.arms), replace=False)] = measured_cell(np.arange(len(config.arms)))
    cell = np.repeat(by_cluster, network.members // PAPER_CLUSTERS)
    edges = np.flatnonzero(in_arm(cell[network.producer]))
    seen = arm_served(cell)
    served = network.p[seen[network.consumer[edges]], edges]
    answers = []
    for world in worlds:
        total = np.bincount(network.producer[edges], world.feedback(edges, served, rng), network.members).astype(float)
        responses = world.responses(seen, total, rng.normal(size=network.members))
        answers += _plain_answers(world, config, "cluster", cell, responses)
    return answers
