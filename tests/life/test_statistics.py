"""The mathematics of ramps, percentiles, costs and changes of the ranker, without Spark."""

import datetime as dt
import importlib

import numpy as np
import pytest

from oasis_spark.common.arrays import BUCKETS
from oasis_spark.stats.costs import GroupSums, compare_with_control
from oasis_spark.stats.effects import Estimated, MetricMeans
from oasis_spark.stats.favour import Turnover, day_of_change, turnover
from oasis_spark.stats.percentiles import percentile_means
from oasis_spark.stats.specification import Metric
from oasis_spark.stats.steps import StepEstimates, combine
from oasis_spark.stats.variance import Errors, Means, Sandwich
from oasis_spark.stats.verdict import Evidence, Results, Rules, decide
from tests.support import ROOT


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts" / "studies")
    return importlib.import_module("life")


def means(control, treatment, errors):
    return MetricMeans.of(0.0, Means(np.array([control, treatment], float), errors, np.array([500.0, 500.0])))


def step(traffic, days, *figures):
    return StepEstimates({"y": Estimated({"e": ("e", means(*figures))}, "e")}, traffic, days)


def test_steps_combine_as_worked_out_on_paper():
    """The weights are 0.25 × 4 and 1 × 3, so a quarter and three quarters. A sum is scaled from each to 7 days."""
    first, second = Errors(np.array([[0.0, 3], [0, 0]])), Errors(np.array([[0.0, 0], [0, 4]]))
    steps = [step(0.5, 4, 8, 12, first), step(1, 3, 12, 15, second)]
    total, rate = (combine(steps, [Metric("y", 0, is_total=each)])["y"].total for each in (True, False))
    assert total.means == pytest.approx([7 * (2 / 4 + 4 * 3 / 4), 7 * (3 / 4 + 5 * 3 / 4)])
    assert rate.effect(1) == pytest.approx((4 / 4 + 3 * 3 / 4, np.hypot(3 / 4, 3)))

    # The same bucket's errors add up, and so do those of which nothing is known.
    apart = Errors(separate=(Sandwich(np.array([[0.0, 4]])),))
    for errors in (second, apart):
        both = combine([step(0.5, 4, 8, 12, errors), step(1, 3, 12, 15, errors)], [Metric("y", 0)])
        assert both["y"].total.effect(1)[1] == pytest.approx(4)

    # A step that does not count still adds its days.
    alone = combine([StepEstimates({}, 0.5, 4), steps[1]], [Metric("y", 0, is_total=True)])
    assert alone["y"].total.means == pytest.approx([28, 35])


@pytest.mark.parametrize("name", ["All, and then 20%", "80%, and then all"])
def test_a_ramp_finds_the_lift_where_pooling_its_steps_does_not(study, name):
    rng = np.random.default_rng(0)
    rows, pooled = zip(*(study.play_ramp(study.RAMPS[name], rng, size=8000) for _ in range(40)), strict=True)
    lifts, errors = np.array([(row.lift, row.std_error / row.control_mean) for row in rows]).T
    assert abs(lifts.mean() - study.LIFT) < 3 * lifts.std() / np.sqrt(len(lifts))
    assert 0.7 < lifts.std() / errors.mean() < 1.3
    assert (np.mean(pooled) < 0) == (name == "All, and then 20%")


def test_a_percentile_and_its_error_are_the_textbooks():
    """The median of a standard normal sample has the variance π / 2n."""
    rng, size = np.random.default_rng(0), 40_000
    values, cell = np.r_[rng.normal(size=size), rng.normal(1, size=size)], np.repeat([0, 2], size)
    found = percentile_means(values, cell, rng.integers(BUCKETS, size=2 * size), 0.5, np.eye(4)[::2])
    assert found.means == pytest.approx([np.median(values[:size]), np.median(values[size:])])
    assert found.effect(1)[1] == pytest.approx(np.sqrt(np.pi / size), rel=0.12)


@pytest.mark.parametrize("name", ["Median, where a fifth gain a lot", "Median of counts near 3"])
@pytest.mark.parametrize("size", [500, 20_000])
def test_a_percentiles_interval_holds_where_it_does_not_move_along_a_line(study, name, size):
    rng, world = np.random.default_rng(0), study.PERCENTILES[name]
    truth, rows = (
        study.true_percentile_effect(world, rng),
        [study.play_percentile(world, size, 0.7, rng) for _ in range(100)],
    )
    assert np.mean([row.ci_low <= truth <= row.ci_high for row in rows]) >= 0.89


def test_a_change_of_the_ranker_is_told_from_noise_and_from_steady_turnover(study):
    rng = np.random.default_rng(0)
    noticed = {name: study.is_noticed(change, 3000, rng) for name, change in study.CHANGES.items()}
    assert [name for name, each in noticed.items() if each] == ["Three fifths do", "All do", "Switched off"]
    scores = rng.normal(size=(500, 2, 1)).repeat(2, axis=2)
    assert turnover(scores, scores) is None  # the treatment favours nobody
    steady = Turnover(share=0.7, std_error=0.01)
    assert (steady.is_change([]), steady.is_change([steady, steady])) == (True, False)


@pytest.mark.parametrize(("lasts", "expected"), [(8, 8), (99, None)])
def test_the_day_of_an_abrupt_change_is_found(lasts, expected):
    rng = np.random.default_rng(0)
    favour = rng.normal(size=(2, 1000, 1))[(np.arange(14) >= lasts) * 1]
    control = rng.normal(size=(14, 1000, 2))
    assert day_of_change(np.stack([control, control + favour], axis=3), np.ones(control.shape)) == expected


@pytest.mark.parametrize(
    ("with_rows", "expected"), [((10, 10, 10), (3.0, 1.0)), ((10, 10, 0), (2.0, 1.0)), ((10, 5, 10), None)]
)
def test_a_group_that_the_export_lacks_is_not_taken_for_zeros(with_rows, expected):
    """Each bucket has ten members in the control, the pool and the rest, whose means are 2, 1 and 4."""
    members = np.full((BUCKETS, 3), 10.0)
    rows = np.broadcast_to(np.array(with_rows, float), members.shape)
    sums = GroupSums(members, rows[..., None], (rows * [2, 1, 4])[..., None], members[..., None])
    found = compare_with_control(sums, [Metric("y", 0)], lambda _: [0], clustered=False)
    assert (tuple(found["y"].total.means) if found else None) == expected


def test_a_look_after_the_end_decides_only_if_that_end_was_planned():
    first, last = dt.date(2026, 3, 2), dt.date(2026, 3, 20)
    rules = Rules(["y"], {}, [], [dt.date(2026, 3, 1), dt.date(2026, 3, 29)], 0.95)
    results = Results({"y": means(10, 11, Errors(np.array([[0.0, 0.1]])))})
    evidence = Evidence(["a", "b"], first, last, results, has_ended=True)
    [planned], [stopped] = (decide(evidence, rules.within(first, end)).arms for end in (last, None))
    assert [(each.verdict, each.cause) for each in (planned, stopped)] == [
        ("launch", "goal_met"),
        ("wait", "ended_early"),
    ]
    # The look that lapsed keeps its half of the error rate.
    assert (planned.metrics[0].confidence, planned.metrics[0].lift) == pytest.approx((0.975, 0.1))
