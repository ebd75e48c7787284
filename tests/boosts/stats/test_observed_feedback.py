"""dose on observed feedback: its parts on paper, and its checks."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from oasis_spark.boosts.stats.delivery import PoolShares
from oasis_spark.boosts.stats.design_checks import check_serving
from oasis_spark.boosts.stats.dose import Dose
from oasis_spark.boosts.stats.dose_checks import check_instruments
from oasis_spark.boosts.stats.received import Audience, FeedbackPairs, Weighting
from oasis_spark.simulation.reading import analyse, prepare
from oasis_spark.simulation.repeats import repeat
from oasis_spark.simulation.trials import design_in_memory, draw_cells, draw_jitter, play
from oasis_spark.simulation.worlds.graph import heavy_tailed
from oasis_spark.simulation.worlds.moving import feed_worlds
from oasis_spark.simulation.worlds.still import paper_worlds
from tests.simulation.support import STRONGLY_STEERED as SETTINGS
from tests.stats.support import codes
from tests.support import config


@pytest.fixture(scope="module")
def seen():
    [world], rng = feed_worlds(heavy_tailed(8000, 15, 0), ["moving"], 0.5), np.random.default_rng(0)
    log = world.feed.log
    trial = design_in_memory(log, draw_cells(log, SETTINGS, rng), SETTINGS, draw_jitter(log, SETTINGS, rng))
    seen = play(trial, world, trial.factors(world.feed.live, world.feed.logged), rng.normal(size=8000), rng, False)
    return replace(seen, members=replace(seen.members, values=seen.members.values[:, :1]))


def test_over_all_assignments_the_first_order_term_reads_the_change_in_feedback_exactly():
    # Three consumers, each of whom is in the rest (half the time), the pool (30%) or the treatment (20%).
    chances, gives = {-2: 0.5, -1: 0.3, 2: 0.2}, {-2: [1, 2, 4], -1: [9, 1, 1], 2: [3, 3, 1]}
    weighting = Weighting(Audience.nominal([0.1, 0.2, 0.3, 0.4], 0.3), [1.0], own_arm_only=False)
    zeros, at_launch = np.zeros(3, int), np.zeros(2)
    for cells in itertools.product(chances, repeat=3):
        feedback = np.array([gives[cell][k] for k, cell in enumerate(cells)], float)[:, None]
        pairs = FeedbackPairs(zeros, feedback, zeros, zeros, np.array(cells), 1 + np.arange(3), zeros.astype(bool))
        [received] = weighting.received(pairs, 1)
        # The basis' last term is the feedback over 100.
        at_launch += np.prod([chances[cell] for cell in cells]) * (received.total + 100 * received.first_order[0, 3::4])
    assert at_launch == pytest.approx([7, 7])
    assert received.first_order[0, 4] == pytest.approx(4 * (2 * np.log(8 / 5) + np.log(8 / 7)))


def test_the_units_of_feedback_do_not_matter(seen):
    scaled = replace(seen, delivered=replace(seen.delivered, feedback=seen.delivered.feedback * 1e-6))
    one, other = (analyse(each, SETTINGS, new_edges=True).effects[0] for each in (seen, scaled))
    assert (one.method, one.effect, one.std_error) == (
        "dose",
        pytest.approx(other.effect),
        pytest.approx(other.std_error),
    )


def test_the_curves_band_holds_the_true_curve_over_fresh_noise(seen):
    noise = np.random.default_rng(1).normal(size=(len(seen.members.cell), 200))
    members = replace(seen.members, values=np.log1p(seen.members.exposure)[:, None] + noise)
    ready = prepare(replace(seen, members=members), SETTINGS, new_edges=True)
    found, notices = check_instruments(ready.read_out({"dose": Dose()}), ready.encoder, ready.members, ready.spec)
    curves, errors = (np.array(list(part.values())) for part in (found["a1"].curves, found["a1"].curve_errors))
    truth = np.log1p(found["a1"].doses) - np.log1p(found["a1"].doses[12])
    assert not notices
    assert np.mean(abs(curves - truth) <= 1.96 * errors + 1e-12, axis=0).min() > 0.92
    # A jackknife errs wide where a few members fix the curve's shape.
    assert (errors.mean(axis=0) <= 2 * curves.std(axis=0)).all()


@pytest.mark.parametrize("treatment_matters", [True, False])
def test_weak_instruments_matter_only_if_a_launch_would_change_feedback(seen, treatment_matters):
    rng = np.random.default_rng(2)
    if not treatment_matters:  # give each pair's feedback to a random consumer
        seen = replace(
            seen, delivered=replace(seen.delivered, consumer=rng.integers(8000, size=len(seen.delivered.consumer)))
        )
    ready = prepare(seen, SETTINGS, new_edges=True)
    readout, encoder, members, spec = ready.read_out(), ready.encoder, ready.members, ready.spec
    fit = readout.fits[0,]["dose"]
    for first_stage_f, warned in ((1.4, True), (1.6, False)):
        weakened = replace(fit, by_arm=[replace(fit.by_arm[0], first_stage_f=first_stage_f)] * 2)
        readout = replace(readout, fits={(0,): {"dose": weakened}})
        notices = check_instruments(readout, encoder, members, spec)[1]
        assert codes(notices) == ({"weak_instruments"} if warned and treatment_matters else set())


@pytest.mark.parametrize(
    ("power", "producers", "alarm"), [(1, 5000, False), (0.5, 5000, False), (0, 5000, True), (0, 60, False)]
)
def test_ignored_boosts_are_named_only_where_the_feedback_could_show_them(power, producers, alarm):
    rng = np.random.default_rng(3)
    (pool, base), boost = rng.lognormal(size=(2, producers)), rng.lognormal(0, 0.7, producers)
    likes = rng.poisson(pool * boost**power), rng.poisson(base)
    found, notices = check_serving(PoolShares.of(*likes, pool * boost, pool, base), None, 1.0)
    assert codes(notices) == ({"boosts_not_served"} if alarm else set())
    assert found.known_pairs.slope == pytest.approx(power, abs=0.05 + 3 * found.known_pairs.std_error)


def test_where_everyone_gets_feedback_a_few_members_do_not_decide_the_estimate():
    """The paper's graph is nearly regular, so hardly any producer is near to having none. The true effect is 0.26."""
    settings = config("solver.method=projection", "compensation.targets=pilot", "estimate.bootstrap=2")
    worlds = paper_worlds(21, 20_000)[2:]
    answers = [each for number in range(5) for each in repeat(worlds, settings, number) if each.estimator == "dose"]
    assert max(each.std_error for each in answers) < 2
