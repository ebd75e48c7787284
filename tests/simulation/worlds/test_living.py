"""Living worlds do what they say, and dose finds their truth."""

from dataclasses import replace

import numpy as np
import pytest

from oasis_spark.boosts.kind import ESTIMATORS
from oasis_spark.config import Compensation
from oasis_spark.simulation.answers import summarise
from oasis_spark.simulation.repeats import living_interleaving, living_worlds, read_out_world
from oasis_spark.simulation.trials import Reading
from oasis_spark.simulation.worlds.graph import gently_favour_the_small, heavy_tailed
from oasis_spark.simulation.worlds.living import launched
from tests.simulation.support import STEERED, STRONGLY_STEERED, biased, covers, living_experiment, unbiased

PLAIN = {name: ESTIMATORS[name] for name in ("dose", "unadjusted")}


def world_of(name, members=3000, draws=12):
    return living_worlds(gently_favour_the_small(heavy_tailed(members, 15, 0)), [name], 1 / 3, draws=draws)[0]


def study(world, settings, repeats, columns=(0, 1)):
    answers = [a for k in range(repeats) for a in read_out_world(world, settings, k, [Reading()], columns, PLAIN)[0]]
    return {(row.setting, row.estimator): row for row in summarise(answers, 0.95)}


def test_only_the_keen_answer_and_the_treatment_doubles_those_called_keen():
    world = world_of("keen")
    keen, called, live = world.elasticity > 0, world.moderators["called_keen"] > 0, world.feed.live
    assert (keen.mean(), np.mean(keen == called)) == pytest.approx((0.4, 0.85), abs=0.03)
    np.testing.assert_allclose(live.p[1] / live.p[0], 1 + called[live.producer])
    assert (world.launches[..., ~keen, 0] == 1).all()
    assert world.truth[1, 0] > world.truth[0, 0] + 0.01


def test_a_producer_who_is_favoured_in_one_period_gets_more_in_the_next():
    world, shown = world_of("living"), []
    favoured = world.feed.live.producer % 2 == 0

    def ranker(candidates):
        boost = np.where(favoured, 1 if shown else 30, 1)
        shown.append(candidates.requests.attention(candidates.live.p[0] * boost))
        return shown[-1]

    world.play(ranker, np.random.default_rng(0))
    later = shown[1][favoured].sum()
    shown[:] = [None]
    world.play(ranker, np.random.default_rng(0))
    assert later > 1.02 * shown[2][favoured].sum()


def test_a_truer_ranker_raises_likes_and_not_views():
    world = world_of("views")
    control, treated = (world.play(launched(arm), np.random.default_rng(0)).feedback for arm in (0, 1))
    assert treated["likes"].sum() > 1.03 * control["likes"].sum()
    assert treated["views"].sum() == pytest.approx(control["views"].sum(), rel=0.01)


def test_newcomers_are_in_no_log_and_get_no_boost():
    graph = heavy_tailed(3000, 15, 0)
    world, seen = living_experiment(graph, "newcomers", STEERED, Reading())
    assert np.mean(~world.known) == pytest.approx(0.15, abs=0.02)
    assert not (world.log.producer_degree + world.log.consumer_degree)[~world.known].any()
    assert (seen.trial.producer_boosts[~world.known] == 1).all()
    assert not seen.analysed[~world.known].any()


def test_a_creator_whom_nobody_sees_leaves_when_its_patience_ends():
    world = world_of("leaving")
    history = world.play(lambda candidates: np.zeros(len(candidates.logged)), np.random.default_rng(0))
    np.testing.assert_array_equal(history.responses[:, 1], world.patience > 14)
    assert world.truth[1, 1] > world.truth[0, 1] + 0.05


def test_interleaving_finds_most_of_the_effect_on_leaving():
    world = world_of("leaving")
    answers = [answer for number in range(5) for answer in living_interleaving(world, STEERED, number)]
    row = summarise(answers, 0.95)[1]
    assert -0.45 < row.bias / row.true_effect < -0.1


@pytest.mark.slow
@pytest.mark.parametrize(("name", "settings"), [("keen", STRONGLY_STEERED), ("leaving", STEERED)])
def test_dose_finds_what_the_measured_members_do_not_show(name, settings):
    rows = study(world_of(name, 6000, draws=40), settings, 100, columns=[0])
    dose = rows[name, "dose"]
    assert abs(dose.bias) < 0.2 * dose.true_effect
    assert covers(dose)
    assert biased(rows[name, "unadjusted"])
    assert rows[name, "oracle_adjusted"].std_error < rows[name, "oracle"].std_error


@pytest.mark.slow
def test_with_no_pool_dose_still_learns_from_luck():
    settings = STEERED.model_copy(update={"compensation": Compensation(rate=0)})
    world = replace(world_of("living", 6_000, draws=40), elasticity=0.0)
    row = study(world, settings, 60, columns=[1])["living_binary", "dose"]
    assert row.fallback_rate == 0
    assert unbiased(row)
    assert covers(row)
