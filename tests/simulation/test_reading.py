"""A rehearsal runs a real readout's checks, and says how often they would have refused a headline."""

from dataclasses import replace

import numpy as np
import pytest

from oasis_spark.boosts.kind import ESTIMATORS
from oasis_spark.groups.cells import POOL, REST
from oasis_spark.report.simulate import simulation_summary
from oasis_spark.simulation import repeats
from oasis_spark.simulation.answers import summarise
from oasis_spark.simulation.reading import prepare, read_out_and_check
from oasis_spark.simulation.repeats import draw_assignment
from oasis_spark.simulation.trials import design_in_memory, observe
from oasis_spark.simulation.worlds.graph import heavy_tailed
from oasis_spark.simulation.worlds.still import rehearsal_worlds
from tests.support import config

SETTINGS = config("solver.method=projection", "estimate.bootstrap=2")


@pytest.fixture(scope="module")
def world():
    return rehearsal_worlds(heavy_tailed(8000, 15, 0), ["plain"])[0]


def withheld(world, cell, change=lambda trial: trial):
    trial, rng = design_in_memory(world.graph, cell, SETTINGS), np.random.default_rng(0)
    seen = observe(change(trial), world, rng.normal(size=8000), rng, with_doses=True)
    return read_out_and_check(prepare(replace(seen, trial=trial), SETTINGS), ESTIMATORS).withheld("0")


def test_a_sound_experiment_is_trusted(world):
    assert withheld(world, draw_assignment(world.graph, SETTINGS, 0)[0]) == ()


def test_a_group_that_lost_members_is_refused(world):
    cell, _ = draw_assignment(world.graph, SETTINGS, 0)
    cell[np.flatnonzero(cell == 3)[::3]] = REST
    assert withheld(world, cell) == ("sample_ratio_mismatch",)


def test_a_ranker_that_ignores_the_boosts_is_refused(world):
    def without_boosts(trial):
        return replace(trial, served=np.where(trial.cell[world.graph.consumer] == POOL, world.graph.p[0], trial.served))

    assert "boosts_not_served" in withheld(world, draw_assignment(world.graph, SETTINGS, 0)[0], without_boosts)


def test_the_summary_counts_the_refusals_and_gives_the_coverage_of_the_others(world, monkeypatch):
    def every_other_is_unbalanced(graph, settings, number):
        cell, jitter = draw_assignment(graph, settings, number)
        if number % 2:
            cell[(cell == 3) & (graph.producer_degree > 8)] = REST
        return cell, jitter

    monkeypatch.setattr(repeats, "draw_assignment", every_other_is_unbalanced)
    answers = [answer for number in range(4) for answer in repeats.repeat([world], SETTINGS, number)]
    rows = summarise(answers, 0.95)
    dose, oracle = (next(row for row in rows if row.estimator == name) for name in ("dose", "oracle"))
    assert dose.refusal_rate == 0.5
    assert dose.headlined_coverage == np.mean([each.covered for each in answers if each.estimator == "dose"][::2])
    assert oracle.refusal_rate == 0
    assert "would have given no total effect in 2 repeats of 4" in " ".join(simulation_summary(rows, [], 0.95).lines)
