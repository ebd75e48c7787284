import datetime as dt
from dataclasses import replace

import numpy as np
import pytest

from oasis_spark.inference.decision import Evidence, PartialView, Rules, decide
from oasis_spark.inference.effects import MetricMeans
from oasis_spark.inference.means import Means

FIRST = dt.date(2026, 1, 1)
LOOKS = [dt.date(2026, 1, day) for day in (7, 14, 21, 28)]


def means(*effects, control=100.0):
    """Each treatment's effect has a standard error of 1, and so is its z. On 100, it is its lift in percent too."""
    arms = 1 + len(effects)
    deviations = np.diag([0.0] + [1.0] * len(effects))
    return MetricMeans(control, Means(np.array([0.0, *effects]), deviations, np.full(arms, 1e9)))


def decision(
    effects, goals=("posts",), margins=None, lower=(), looks=(), day=28, at_look=None, faults=(), partial=None
):
    def headlines(given):
        return {name: z if isinstance(z, MetricMeans) else means(*np.atleast_1d(z)) for name, z in given.items()}

    newest = headlines(effects)
    arms = [f"a{k}" for k in range(len(newest["posts"].rest.value))]
    evidence = Evidence(arms, FIRST, day and FIRST + dt.timedelta(day - 1), newest, at_look and headlines(at_look))
    evidence = replace(evidence, partial=partial) if partial else evidence
    return decide(evidence, Rules(list(goals), margins or {}, list(lower), list(looks), 0.95), list(faults), {})


def verdict(effects, **options):
    return decision(effects, **options).arms[0].verdict


@pytest.mark.parametrize(
    ("critical", "effects", "options"),
    [
        (1.960, lambda z: {"posts": z}, {}),
        (2.498, lambda z: {"posts": z}, {"looks": LOOKS, "day": 7}),
        (2.241, lambda z: {"posts": z, "likes": 0}, {"goals": ["posts", "likes"]}),
        (2.241, lambda z: {"posts": (z, 0)}, {}),
        (2.955, lambda z: {"posts": (z, 0), "likes": (0, 0)}, {"goals": ["posts", "likes"], "looks": LOOKS, "day": 14}),
        (1.960, lambda z: {"posts": -z}, {"lower": ["posts"]}),
        (1.960, lambda z: {"posts": 9, "visits": z - 3, "likes": 0}, {"margins": {"visits": 0.03, "likes": 0.03}}),
        (1.960, lambda z: {"posts": 9, "reports": 3 - z}, {"margins": {"reports": 0.03}, "lower": ["reports"]}),
        (1.960, lambda z: {"posts": 9, "debt": means(z - 3, control=-100)}, {"margins": {"debt": 0.03}}),
    ],
)
def test_launch_comes_at_the_normal_tables_value_for_its_share_of_the_error_rate(critical, effects, options):
    assert [verdict(effects(critical + step), **options) for step in (-0.002, 0.002)] == ["wait", "launch"]


def test_harm_is_a_named_metric_shown_to_be_worse_than_is_allowed():
    margin = {"margins": {"visits": 0.05}}
    assert verdict({"posts": -2}) == "reject"
    assert [verdict({"posts": 9, "visits": z}, **margin) for z in (-2.9, -7.2, -7.3)] == ["launch", "wait", "reject"]
    assert verdict({"posts": 9, "likes": -3}, goals=["posts", "likes"]) == "reject"
    assert verdict({"posts": 9, "reports": 3}, lower=["reports"]) == "reject"
    [unnamed] = decision({"posts": 9, "likes": -3}).arms
    assert unnamed.verdict == "launch" and 'no part in the decision: "likes"' in unnamed.reasons[1]


def test_a_margin_on_a_mean_that_may_be_zero_is_never_met():
    [found] = decision({"posts": 9, "visits": means(5, control=0.0)}, margins={"visits": 0.5}).arms
    assert found.verdict == "wait" and "no lift" in found.reasons[0]


def test_only_planned_looks_can_launch_and_the_last_one_ends_the_waiting():
    def on(day, z, **options):
        return verdict({"posts": z}, looks=LOOKS, day=day, **options)

    assert [on(day, 9) for day in (None, 3, 7, 10, 28, 30)] == ["wait", "wait", "launch", "wait", "launch", "launch"]
    assert [on(day, 1) for day in (21, 27, 28, 30)] == ["wait", "wait", "reject", "reject"]
    assert [on(10, 9, at_look={"posts": z}) for z in (1, 9)] == ["wait", "launch"]
    assert on(30, 9, at_look={"posts": 1}) == "reject"
    # Over the plan's 28 days, the critical value for harm is 3.124.
    assert [on(10, z, at_look={"posts": 9}) for z in (-3.12, -3.13)] == ["launch", "reject"]
    assert decision({"posts": 9}, looks=LOOKS, day=17, at_look={"posts": 9}).look == "2026-01-14"


def test_a_fault_makes_every_arm_invalid():
    found = decision({"posts": (9, -9)}, faults=["Why."]).arms
    assert [(each.arm, each.verdict, each.reasons) for each in found] == [
        (arm, "invalid", ["Why."]) for arm in ("a1", "a2")
    ]


def test_looks_that_share_nothing_still_keep_the_error_rate():
    """This is the worst case, and one that boundaries for a growing sample would fail: 2.5% less 0.02 points."""
    draws = np.random.default_rng(0).normal(size=(20_000, 4))
    near = draws[draws.max(axis=1) > 1.5]
    launched = sum(
        any(
            verdict({"posts": z}, looks=LOOKS, day=look.day) == "launch"
            for z, look in zip(zs, LOOKS, strict=True)
            if z > 1.9
        )
        for zs in near
    )
    assert launched / len(draws) == pytest.approx(0.0248, abs=0.0033)


@pytest.mark.parametrize("looks", [(), LOOKS, [*LOOKS[:3], dt.date(2026, 2, 9)], [dt.date(2026, 2, 9)]])
@pytest.mark.parametrize(
    ("effects", "direct", "expected"),
    [
        ({"posts": -9, "visits": 0}, 0, "wait"),  # what the analysed producers lose, the others may gain
        ({"posts": -9, "visits": 0}, -9, "reject"),  # their own feeds do the harm
        ({"posts": -9, "visits": -19}, 0, "reject"),  # only consumers have visits
        ({"posts": 0, "visits": 0}, 0, "wait"),
    ],
)
def test_where_producers_are_left_out_harm_to_the_others_alone_never_rejects(effects, direct, expected, looks):
    partial = PartialView(["a1"], ["posts"], {"posts": means(direct), "visits": means(effects["visits"])})
    [found] = decision(effects, margins={"visits": 0.05}, looks=looks, partial=partial).arms
    assert found.verdict == expected
    assert "leaves out the producers" in found.reasons[-1]


def test_only_the_arms_that_move_feedback_to_new_producers_are_spared():
    arms = decision({"posts": (-9, -9, 9)}, partial=PartialView(["a1", "a3"], ["posts"])).arms
    assert [each.verdict for each in arms] == ["wait", "reject", "launch"]
