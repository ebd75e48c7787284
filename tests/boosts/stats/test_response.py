"""dose where producers differ and answer back: against a plain second implementation, and with faults planted."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from oasis_spark.boosts.kind import ESTIMATORS
from oasis_spark.boosts.stats.design_checks import review_new_producers
from oasis_spark.boosts.stats.dose_checks import describe_response, review_response, review_supply
from oasis_spark.boosts.stats.moderators import Moderation
from oasis_spark.boosts.stats.received import Received, ShiftReader
from oasis_spark.boosts.stats.subject import BoostNames
from oasis_spark.simulation.reading import prepare, subject_of
from oasis_spark.simulation.repeats import draw_assignment
from oasis_spark.simulation.trials import Reading, design_in_memory, play
from oasis_spark.simulation.worlds.graph import gently_favour_the_small, heavy_tailed
from oasis_spark.simulation.worlds.moving import feed_worlds
from tests.boosts.stats.reference import dose_observed
from tests.simulation.support import STEERED, living_experiment
from tests.simulation.support import STRONGLY_STEERED as SETTINGS
from tests.stats.support import codes

DOSE = {"dose": ESTIMATORS["dose"]}


def experiment(name, members, reading, settings=SETTINGS):
    return living_experiment(gently_favour_the_small(heavy_tailed(members, 15, 0)), name, settings, reading)[1]


def answering(seen, y):
    return replace(seen, members=replace(seen.members, values=np.reshape(y, (len(seen.members.cell), -1))))


def read(seen, settings=SETTINGS):
    ready = prepare(seen, settings, new_edges=True)
    readout = ready.read_out(DOSE)
    names = BoostNames([], [], ["likes", "views"][: len(ready.members.received)], ["given"] * seen.moderators.shape[1])
    return (
        readout.effects[0],
        codes(
            each
            for check in (review_response, review_supply, review_new_producers)
            for each in check(subject_of(ready, readout)).warnings
        ),
        describe_response(readout, ready.encoder, ready.members, ready.spec, names),
    )


def total(seen, feedback):
    return np.bincount(seen.delivered.producer, feedback, len(seen.analysed))[seen.analysed]


@pytest.fixture(scope="module")
def keen():
    return experiment("keen", 20_000, Reading(moderators=True))


@pytest.fixture(scope="module")
def views():
    return experiment("views", 20_000, Reading(every_kind=True))


@pytest.mark.parametrize(
    ("name", "reading"), [("keen", Reading(moderators=True)), ("views_talent", Reading(every_kind=True))]
)
def test_the_estimate_and_its_error_match_a_plain_second_implementation(name, reading):
    seen = experiment(name, 4000, reading)
    few = replace(seen.members, bucket=seen.members.bucket % 40, values=seen.members.values[:, :1])
    seen, cell = replace(seen, members=few, bucket=seen.bucket % 40), seen.trial.cell
    columns = {"bucket": few.bucket, "cell": few.cell, "y": few.values[:, 0], "v": few.jitter, "degree": few.degree}
    columns |= {"tilt": few.tilts[:, 0], "usual": few.sums["usual"], "target": few.sums["target"]}
    columns |= {
        f"{kind}{k}": each
        for kind, table in (("trait", few.design_features), ("given", few.moderators))
        for k, each in enumerate(table.T)
    }
    kinds = dict(zip(("likes", "views"), (seen.delivered.feedback, *seen.delivered.other_kinds), strict=False))
    expected = dose_observed.dose(
        pd.DataFrame(columns, np.flatnonzero(seen.analysed)),
        pd.DataFrame({"producer": seen.delivered.producer, "consumer": seen.delivered.consumer} | kinds),
        pd.DataFrame({"bucket": seen.bucket, "unboosted_arm": np.where(cell == -1, -1, cell >= 2)}),
        list(kinds),
    )
    row, _, model = read(seen)
    assert (row.control_mean, row.effect, row.std_error) == pytest.approx(expected, rel=1e-5)
    assert all(0.05 < share < 0.95 for share in model.kinds.get("0", {}).values()), "the mixture must matter here"


@pytest.mark.parametrize("delta", [-0.4, 0.3, 1.5])
def test_a_shift_is_exact_for_the_logarithm_of_much_feedback(delta):
    one, unit = np.ones(1), 1e-3
    first_order = np.array([[delta, 0, delta, 0]])
    received = Received(2000 * one, 2000 * one, one, first_order, delta * one[None], delta**2 * one[None])
    shift = ShiftReader(unit, np.full((1, 1, 1), delta))(received, np.zeros(1, int), one[None])
    assert shift[0, 0, 0] == pytest.approx(np.log(1 + delta), abs=1e-3)


def test_a_moderators_offset_unit_and_outliers_do_not_matter(keen):
    trait = np.random.default_rng(0).normal(size=len(keen.members.cell)) + keen.members.moderators[:, 0]
    wild = np.where(trait == trait.max(), 1e12, trait)
    plain, other = (
        read(replace(keen, members=replace(keen.members, moderators=each[:, None])))[0]
        for each in (trait, 1.7e9 + 1e4 * wild)
    )
    assert (other.effect, other.std_error) == pytest.approx((plain.effect, plain.std_error), rel=1e-6)


def test_a_moderator_with_no_value_or_only_one_is_zero():
    given = np.array([[np.nan, 3, 0], [np.nan, 3, 2], [np.nan, np.nan, np.nan], [np.nan, 3, 1]])
    degree, tilts = np.arange(4.0), np.full((4, 1), 1e-16) * [[1], [-1], [2], [0]]
    g = Moderation.fit(degree, tilts, given)(degree, tilts, given)
    np.testing.assert_allclose(g[:, 1:], np.outer([-1, 1, 0, 0], [0, 0, 0, 0, np.sqrt(2)]))


def test_the_slopes_along_a_moderator_are_those_planted():
    """Nobody answers back here. The truth comes from taking away one like in eleven, at random."""
    [world], rng = feed_worlds(heavy_tailed(20_000, 15, 0), ["moving"], 1 / 3), np.random.default_rng(0)
    cell, jitter = draw_assignment(world.feed.log, SETTINGS, 0)
    trial = design_in_memory(world.feed.log, cell, SETTINGS, jitter)
    seen = play(trial, world, trial.factors(world.feed.live, world.feed.logged), np.zeros(20_000), rng, False)
    kind, likes = rng.integers(2, size=(20_000, 1)).astype(float), seen.members.exposure
    seen = replace(seen, moderators=kind, members=replace(seen.members, moderators=kind[seen.analysed]))
    kind = kind[seen.analysed, 0]
    model = read(answering(seen, (1 + 2 * kind) * np.log1p(likes) + rng.normal(0, 0.1, len(likes))))[2]
    assert [each.moderator for each in model.slopes] == ["producer_size", "tilt of a1", "given"]

    lost = np.log1p(likes) - np.log1p(rng.binomial(likes.astype(int), 1 / 1.1))
    truth, along = [(1 + 2 * value) * lost[kind == value].mean() for value in (0, 1)], model.slopes[-1]
    assert along.values == [0, 1]
    assert (np.abs(np.subtract(along.slopes["0"], truth)) < 3 * np.array(along.std_errors["0"])).all()
    assert along.slopes["0"][1] - along.slopes["0"][0] > 3 * np.hypot(*along.std_errors["0"])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("cause", ["likes", "views"])
def test_the_mixture_finds_the_kind_that_a_response_answers_to(views, cause, sign):
    feedback = views.delivered.feedback if cause == "likes" else views.delivered.other_kinds[0]
    noise = np.random.default_rng(0).normal(0, 0.3, len(views.members.cell))
    _, warnings, model = read(answering(views, sign * np.log1p(total(views, feedback)) + noise))
    assert model.kinds["0"][cause] > 0.9
    assert "feedback_kinds_disagree" not in warnings


def test_kinds_that_disagree_are_named_if_the_data_single_out_neither(views):
    likes, seen = (np.log1p(total(views, each)) for each in (views.delivered.feedback, *views.delivered.other_kinds))
    treated = views.trial.cell[views.delivered.consumer] >= 2
    inflated = replace(views.delivered, feedback=views.delivered.feedback * np.where(treated, 1.5, 1))
    assert "feedback_kinds_disagree" in read(answering(replace(views, delivered=inflated), likes + seen))[1]


def test_a_kind_that_nobody_gave_and_a_copy_of_another_change_nothing(keen):
    likes, plain = keen.delivered.feedback, read(keen)[0]
    for other in (0 * likes, 5 * likes):
        row = read(replace(keen, delivered=replace(keen.delivered, other_kinds=(other,))))[0]
        assert (row.effect, row.std_error) == pytest.approx((plain.effect, plain.std_error), rel=1e-6)


@pytest.mark.parametrize(
    ("name", "warnings"),
    [
        ("living_aa", set()),
        ("resentful", {"curve_does_not_fit"}),
        ("newcomers", {"new_producers"}),
        ("leaving", {"supply_changes"}),
    ],
)
def test_each_fault_raises_its_own_warning(name, warnings):
    found = read(experiment(name, 20_000, Reading(), STEERED), STEERED)[1]
    # Producers answer back in every world, so where a launch moves feedback it also changes supply.
    assert found - ({"supply_changes"} if name in ("resentful", "newcomers") else set()) == warnings
