import datetime as dt
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from oasis_spark import api
from oasis_spark.simulation import aa_tests
from oasis_spark.simulation.sizing import false_alarm_warnings
from oasis_spark.simulation.worlds.graph import heavy_tailed
from oasis_spark.stats.effects import MetricMeans
from oasis_spark.stats.power import MOST_LIFT, MOST_SIZE, Need, PowerCurve, VerdictPower, least_enough
from oasis_spark.stats.specification import Metric
from oasis_spark.stats.variance import Errors, Means
from oasis_spark.stats.verdict import Evidence, Results, Rules, decide
from tests.support import config, edge_frame

MEMBERS, GROUP = 20_000, 1_000
METRICS = {
    "normal": lambda rng: rng.normal(5, 1, MEMBERS),
    "negative": lambda rng: -rng.lognormal(0, 1, MEMBERS),
    "mostly zeros": lambda rng: rng.lognormal(0, 1.2, MEMBERS) * (rng.random(MEMBERS) < 0.1),
    "outliers": lambda rng: np.where(np.arange(MEMBERS) < 6, 1000, rng.lognormal(size=MEMBERS)),
    "binary": lambda rng: 1.0 * (rng.random(MEMBERS) < 0.05),
}


def groups(y, repeats, rng, size=GROUP):
    return rng.choice(y, (2, repeats, size))


def welch_curve(y, rng, binary):
    return curve_of(*groups(y, 2000, rng), y.mean(), binary)


def detectable_lift(curve):
    return least_enough(curve.power, MOST_LIFT)


def curve_of(control, treated, mean, binary=False):
    vc, vt = (each.var(axis=1, ddof=1) / GROUP for each in (control, treated))
    columns = treated.mean(axis=1) - control.mean(axis=1), treated.mean(axis=1), vc + vt, vt, vt, 1.96, vt / (vc + vt)
    return PowerCurve(np.column_stack(np.broadcast_arrays(*columns, 2 * GROUP, 1.0)), mean, binary)


def share_found(y, lift, rng, binary, size=GROUP):
    control, treated = groups(y, 3000, rng, size)
    flips = rng.random(treated.shape) < lift * y.mean() / (1 - y.mean())
    treated = np.maximum(treated, flips) if binary else treated * (1 + lift)
    return np.mean(np.sign(y.mean()) * stats.ttest_ind(treated, control, axis=1, equal_var=False).statistic > 1.96)


@pytest.mark.parametrize("name", METRICS)
def test_the_detectable_lift_is_found_four_times_in_five(name):
    rng = np.random.default_rng(0)
    y, binary = METRICS[name](rng), name == "binary"
    assert 0.76 < share_found(y, detectable_lift(welch_curve(y, rng, binary)), rng, binary) < 0.84


@pytest.mark.parametrize("name", ["normal", "negative", "binary"])
def test_a_smaller_lift_is_found_as_often_at_the_size_that_it_is_said_to_need(name):
    rng = np.random.default_rng(0)
    y, binary = METRICS[name](rng), name == "binary"
    curve = welch_curve(y, rng, binary)
    lift = detectable_lift(curve) / 1.5
    size = least_enough(lambda size: curve.power(lift, size), MOST_SIZE)
    assert 0.76 < share_found(y, lift, rng, binary, round(GROUP * size)) < 0.84


@pytest.mark.parametrize("new_share", [None, 0.3])
def test_a_null_test_gives_the_readout_at_any_lift(new_share):
    settings = config("solver.method=projection", "estimate.bootstrap=20", "compensation.jitter=0.3")
    graph, rng = heavy_tailed(3000, 15, 0), np.random.default_rng(0)
    y = rng.lognormal(size=(3000, 3)) * np.sqrt(1 + graph.producer_degree)[:, None]
    real = aa_tests.RealMetrics([Metric("y", 0), Metric("ratio", 0, 1)], np.ones((1, 2), bool), new_share)
    treated = aa_tests.draw_assignment(graph, settings, 0)[0] >= 2

    def tests(values):
        outcomes = aa_tests.null_repeats(pickle.dumps(replace(graph, figures=values)), [0], settings, real=real)
        assert [each.method for each in outcomes] == ["dose", "dose"]
        return [each.test for each in outcomes]

    for null, lifted in zip(tests(y), tests(y * (1 + 0.4 * np.outer(treated, [1, 0, 0]))), strict=True):
        # On observed feedback, the weights that the data choose move a little with the lift.
        slack = 0.02 if new_share else 1e-6
        assert lifted.a == pytest.approx(null.a + 0.4 * null.b, abs=slack * np.sqrt(lifted.aa))
        assert lifted.aa == pytest.approx(null.aa + 0.8 * null.ab + 0.16 * null.bb, rel=slack)


def test_planning_allows_for_whose_covariate_is_empty():
    """New members have none, and are far less active. Beyond that, the noise has an SD of 1."""
    settings, rng = config("solver.method=projection", "estimate.bootstrap=20"), np.random.default_rng(0)
    new, before = rng.random(3000) < 0.3, rng.normal(10, 1, 3000)
    figures = np.c_[np.where(new, 0, before) + rng.normal(size=3000), np.where(new, np.nan, before)]
    graph = replace(heavy_tailed(3000, 15, 0), figures=figures)
    real = aa_tests.RealMetrics([Metric("y", 0)], np.ones((1, 1), bool), None)
    [outcome] = aa_tests.null_repeats(pickle.dumps(graph), [0], settings, real=real)
    assert outcome.test.aa**0.5 < 2 * np.sqrt(2 / 300)  # with 300 in each group. The metric's own SD is 4.8


def test_a_metric_that_few_repeats_meet_has_no_detectable_lift():
    rng = np.random.default_rng(0)
    assert detectable_lift(replace(welch_curve(METRICS["normal"](rng), rng, False), testable=0.7)) is None


def test_at_the_planned_size_the_real_verdict_launches_as_often_as_planned_by_each_look():
    """The first goal is to fall by a tenth. Nothing else moves, and the margin takes much of the power."""
    rng, looks = np.random.default_rng(0), [dt.date(2026, 1, day) for day in (7, 14, 21)]
    rules = Rules(["reports", "posts"], {"visits": 0.04}, ["reports"], looks, 0.95)
    rates = {"reports": 1.0, "posts": 2.0, "visits": 20.0}

    def totals(name, shape, lift=0.0):
        levels = rng.gamma(8, rates[name] / 8, shape)
        return rng.poisson(levels * (1 - lift * (name == "reports")), (3, *shape)).cumsum(axis=0)

    curves = {
        (name, k): curve_of(control, treated, rate * (k + 1))
        for name, rate in rates.items()
        for k, (control, treated) in enumerate(totals(name, (2, 300, GROUP)))
    }
    power = VerdictPower(rules, 1, curves)
    size = least_enough(lambda size: power.chances({"reports": 0.1}, dict.fromkeys(rates, size))[-1], MOST_SIZE)
    members, repeats, launched = round(GROUP * size), 400, np.zeros(3)
    drawn = {name: [totals(name, (repeats, members), lift) for lift in (0, 0.1)] for name in rates}
    for repeat in range(repeats):
        for k, look in enumerate(looks):
            means = {}
            for name, arms in drawn.items():
                y = np.array([arm[k, repeat] for arm in arms])
                means[name] = MetricMeans.of(0, Means(y.mean(1), Errors(np.diag(stats.sem(y, 1))), np.full(2, members)))
            [found] = decide(Evidence(["a", "b"], dt.date(2026, 1, 1), look, Results(means)), rules).arms
            if found.verdict != "wait":
                launched[k:] += found.verdict == "launch"
                break
    assert launched / repeats == pytest.approx(power.chances({"reports": 0.1}, dict.fromkeys(rates, size)), abs=0.07)
    assert curves["reports", 2].power(0.1, size) > 0.9  # one test alone would need far fewer


def test_too_many_false_alarms_are_warned_of():
    def warnings(rate):
        return false_alarm_warnings([Need("y", "a1", "dose", 1, 0, rate, 1, 1, 1, 1, 1, True, 200)], 0.95)

    assert not warnings(0.09)
    assert not warnings(None)
    assert warnings(0.12)[0].code == "false_alarms"


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("planning"), np.random.default_rng(0)
    edges = edge_frame(heavy_tailed(4000, 10, 0))
    edges.to_parquet(folder / "edges.parquet")
    members = np.union1d(edges.producer, edges.consumer)
    y = pd.DataFrame({"member": members, "posts": rng.normal(10, 2, len(members)), "paid": members % 5 == 0, "none": 0})
    halves = [
        y.assign(day=day, posts=y.posts / 2, paid=y.paid & first)
        for day, first in (("2025-01-01", True), ("2025-01-02", False))
    ]
    pd.concat([*halves, halves[0].assign(member=-1).head(3)]).to_csv(folder / "before.csv", index=False)
    (folder / "e.toml").write_text(
        'name = "x"\n[[arms]]\nname = "a0"\nscore = "s0"\n[[arms]]\nname = "a1"\nscore = "s1"\n'
    )
    return folder, y


def test_planning_from_a_table_agrees_with_the_textbook(oasis, inputs, tmp_path):
    folder, y = inputs
    tables = "--config", folder / "e.toml", "--edges", folder / "edges.parquet", "--responses", folder / "before.csv"
    options = "--set=estimate.estimator=unadjusted", "--set=simulate.lifts=[0.03, 0.001]", "--set=responses.time=day"
    status, out, err = oasis("simulate", *tables, *options, "--repeats", 10, "--out", tmp_path)
    assert status == 0, err
    assert out.startswith('In arm "a1", a lift of')
    assert "3 not of the graph's members" in out
    assert "no room" in out
    rows = pd.read_csv(tmp_path / "planning.csv").set_index(["metric", "wanted_lift"])
    posts, textbook = rows.loc["posts", 0.03], 2.8016 * y.posts.std() / y.posts.mean() * np.sqrt(2 / (0.1 * len(y)))
    assert (posts["mean"], rows.zero_share["paid", 0.03]) == pytest.approx((y.posts.mean(), 1 - y.paid.mean()))
    assert posts.detectable_lift == pytest.approx(textbook, rel=0.08)
    assert posts.measured_share == pytest.approx(0.1 * (textbook / 0.03) ** 2, rel=0.16)
    assert rows.fits["posts"].tolist() == [True, False]
    assert rows.loc["none"].detectable_lift.isna().all()
    assert set(pd.read_csv(tmp_path / "summary.csv").setting) == {"posts", "paid", "none"}
    assert "The shares that a lift needs" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_with_a_decision_the_plan_is_for_the_verdict_and_for_no_impossible_lift(oasis, inputs, tmp_path):
    folder, y = inputs
    rng = np.random.default_rng(1)
    kept, stars = rng.random(len(y)) < 0.95, np.where(y.paid, rng.choice([4, 5], len(y)), np.nan)
    days = [y[["member"]].assign(day=f"2025-01-0{day}", posts=rng.normal(5, 2, len(y))) for day in (1, 2, 3, 4)]
    rows = pd.concat([*days, days[0].head(1).assign(day="2019-01-01", posts=0)]).assign(kept=np.nan, stars=np.nan)
    pd.concat([rows, days[0].assign(posts=0, kept=kept, stars=stars)]).to_csv(tmp_path / "r.csv", index=False)
    tables = "--config", folder / "e.toml", "--edges", folder / "edges.parquet", "--responses", tmp_path / "r.csv"
    options = ["estimate.estimator=unadjusted", "simulate.lifts=[0.05, 0.15]", "responses.time=day"]
    options += [
        'decision.goals=["posts"]',
        'decision.looks=["2026-01-01", "2026-01-04"]',
        "estimate.aggregate.stars=mean",
    ]
    options = [f"--set={each}" for each in options]
    status, out, err = oasis("simulate", *tables, *options, "--as-of=2026-01-01", "--repeats", 30, "--out", tmp_path)
    assert status == 0, err
    needs = pd.read_csv(tmp_path / "planning.csv").set_index(["metric", "wanted_lift"])
    assert needs.greatest_lift["kept", 0.15] == pytest.approx(1 / kept.mean() - 1)
    assert needs.greatest_lift["stars", 0.15] == pytest.approx(5 / np.nanmean(stars) - 1)
    assert needs.share_factor.isna().groupby("wanted_lift").sum().to_dict() == {0.05: 0, 0.15: 2}
    assert "impossible_lift" in out
    chances = pd.read_csv(tmp_path / "launch_chances.csv").set_index(["wanted_lift", "look"]).loc[0.05]
    first_z = 0.05 * 5 / (2 * np.sqrt(2 / (0.1 * len(y))))
    assert chances.chance.iloc[0] == pytest.approx(stats.norm.sf(2.241 - first_z), abs=0.08)
    assert chances.planned_chance.iloc[1] == pytest.approx(0.8, abs=0.005)
    assert needs.measured_share["posts", 0.05] == chances.measured_share.iloc[1]
    assert "The chance of a launch" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_a_sample_of_the_members_is_scaled_to_the_whole(spark, inputs):
    folder, y = inputs
    overrides = ["estimate.estimator=unadjusted", "simulate.max_edges=12000", 'estimate.metrics=["posts"]']
    tables = {"edges": folder / "edges.parquet", "config": folder / "e.toml", "repeats": 10, "overrides": overrides}
    result = api.simulate(spark, responses=folder / "before.csv", **tables)
    assert "sampled_graph" in [warning["code"] for warning in result.warnings]
    textbook = 2.8016 * y.posts.std() / y.posts.mean() * np.sqrt(2 / (0.1 * len(y)))
    assert result.planning.first().detectable_lift == pytest.approx(textbook, rel=0.12)
    with pytest.raises(api.InputError, match="shares no id"):
        api.simulate(spark, responses=spark.sql("select 'x' member, 1 posts"), **tables)
