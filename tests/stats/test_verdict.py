import datetime as dt

import numpy as np
import pytest

from oasis_spark.kinds import known_codes
from oasis_spark.notices import CODES, Action, enforce, warn
from oasis_spark.stats.effects import MetricMeans
from oasis_spark.stats.variance import Errors, Means
from oasis_spark.stats.verdict import Evidence, Results, Rules, decide

FIRST = dt.date(2026, 1, 1)
LOOKS = [dt.date(2026, 1, day) for day in (7, 14, 21, 28)]


def means(*effects, control=100.0):
    """Each treatment's effect has a standard error of 1, and so is its z. On 100, it is its lift in percent too."""
    arms = 1 + len(effects)
    errors = Errors(np.diag([0.0] + [1.0] * len(effects)))
    return MetricMeans.of(control, Means(np.array([0.0, *effects]), errors, np.full(arms, 1e9)))


def headlines(given):
    return {name: z if isinstance(z, MetricMeans) else means(*np.atleast_1d(z)) for name, z in given.items()}


def decision(
    effects, goals=("posts",), margins=None, lower=(), looks=LOOKS[-1:], day=28, at_look=None, ignore=(), **more
):
    """`more` are any other fields of the evidence. `effects` and `at_look` may be whole results."""

    def results(given):
        return given if isinstance(given, Results) else Results(headlines(given))

    newest = results(effects)
    arms = [f"a{k}" for k in range(len(newest.headlines["posts"].rest.value))]
    evidence = Evidence(
        arms, FIRST, day and FIRST + dt.timedelta(day - 1), newest, at_look and results(at_look), **more
    )
    return decide(evidence, Rules(list(goals), margins or {}, list(lower), list(looks), 0.95, list(ignore)))


def verdict(effects, **options):
    return decision(effects, **options).arms[0].verdict


@pytest.mark.parametrize(
    ("critical", "effects", "options"),
    [
        (1.960, lambda z: {"posts": z}, {}),
        (3.144, lambda z: {"posts": z}, {"looks": (), "day": 7}),  # 0.05 / 30
        (3.536, lambda z: {"posts": z}, {"looks": (), "day": 28}),  # 0.05 / 123
        (3.814, lambda z: {"posts": z}, {"looks": (), "day": None}),  # 0.05 / 365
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
    assert [verdict(effects(critical + step), **options) == "launch" for step in (-0.002, 0.002)] == [False, True]


def test_harm_is_a_named_metric_shown_to_be_worse_than_is_allowed():
    margin = {"margins": {"visits": 0.05}, "looks": LOOKS[-1:]}
    assert verdict({"posts": -2}) == "reject"
    assert [verdict({"posts": 9, "visits": z}, **margin) for z in (-2.9, -7.3)] == ["launch", "reject"]
    reasons = [decision({"posts": 9, "visits": z}, **margin).arms[0].reasons[0] for z in (-7.2, -7.3)]
    assert ["is worse" in reason for reason in reasons] == [False, True]
    assert verdict({"posts": 9, "likes": -3}, goals=["posts", "likes"]) == "reject"
    assert verdict({"posts": 9, "reports": 3}, lower=["reports"]) == "reject"


def test_a_clear_fall_in_any_metric_stops_a_launch_until_the_plan_speaks_of_it():
    effects = {"posts": 9, "likes": -3, "shares": 9}
    [unnamed] = decision(effects).arms
    assert unnamed.verdict == "wait"
    assert '"likes" clearly falls' in unnamed.reasons[0]
    plans = [{"lower": ["likes"]}, {"ignore": ["likes"]}, {"margins": {"likes": 0.1}}]
    assert [verdict(effects, **plan) for plan in plans] == ["launch"] * 3
    assert verdict({"posts": 9, "likes": -9}, looks=LOOKS, day=10, at_look={"posts": 9, "likes": 0}) == "wait"


def test_without_looks_the_shares_of_all_days_add_up_to_the_error_rate():
    rules = Rules(["posts"], {}, [], [], 0.95)
    assert 0.0499 < sum(rules.error_rate(1, day) for day in range(1, 100_000)) < 0.05
    assert verdict({"posts": 0}, looks=(), day=400) == "wait"


def test_a_margin_on_a_mean_that_may_be_zero_is_never_met():
    [found] = decision({"posts": 9, "visits": means(5, control=0.0)}, margins={"visits": 0.5}).arms
    assert found.verdict == "wait"
    assert "no lift" in found.reasons[0]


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


@pytest.mark.parametrize("code", [code for code in known_codes() if CODES[code].action is not Action.REFUSE])
def test_each_finding_bears_on_the_verdict_as_its_code_says_unless_it_is_accepted(code):
    def verdicts(accept=(), metrics=None):
        warnings = enforce([warn(code, "Found.", metrics)], accept)
        return decision({"posts": (9, -9), "likes": (0, 0)}, warnings=warnings).arms

    expected = {Action.WITHHOLD: ["invalid"] * 2, Action.WAIT: ["wait"] * 2, Action.DIRECT_ONLY: ["wait"] * 2}
    assert [each.verdict for each in verdicts()] == expected.get(CODES[code].action, ["launch", "reject"])
    assert [each.verdict for each in verdicts(metrics=["likes"])] == ["launch", "reject"]
    good, bad = verdicts([code])
    assert (good.verdict, bad.verdict) == ("launch", "reject")
    assert (code in good.reasons[-1]) == (CODES[code].action in expected)


def test_adding_a_margin_never_hides_harm_to_another_metric():
    effects = {"posts": -1.97, "visits": 0, "likes": 0}
    margins = [{}, {"visits": 0.05}, {"visits": 0.05, "likes": 0.05}]
    assert [verdict(effects, margins=each) for each in margins] == ["reject"] * 3
    effects = {"posts": 9, "visits": -7.3, "likes": 0}
    assert [verdict(effects, margins=each) for each in margins[1:]] == ["reject"] * 2


def test_a_look_whose_rows_have_not_all_arrived_is_not_due():
    found = decision({"posts": 0}, looks=LOOKS, at_look={"posts": 0}, whole_through=dt.date(2026, 1, 26))
    assert (found.arms[0].verdict, found.look) == ("wait", "2026-01-21")
    assert verdict({"posts": 9}, looks=LOOKS, day=7, whole_through=dt.date(2026, 1, 6)) == "wait"


@pytest.mark.parametrize(
    ("uncapped", "expected", "said"),
    [
        (9, "launch", None),
        (1, "launch", "would be reject"),
        (-1, "launch", "changes the sign"),
        (-3, "wait", "is worse"),
    ],
)
def test_what_a_cap_changes_stands_beside_the_verdict(uncapped, expected, said):
    [found] = decision(Results(headlines({"posts": 9}), uncapped=headlines({"posts": uncapped}))).arms
    of_cap = " ".join(reason for reason in found.reasons if "winsorize" in reason)
    assert found.verdict == expected
    assert said in of_cap if said else not of_cap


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


@pytest.mark.parametrize(
    ("supply", "expected"),
    [("rises", ["launch", "wait"]), ("falls", ["wait", "reject"]), ("unclear", ["wait", "wait"])],
)
def test_a_direct_effect_decides_only_where_the_change_in_supply_could_not_reverse_it(supply, expected):
    direct = {"warnings": [warn("supply_changes", "Found.", ["visits"])], "supply": {"a1": supply}}
    assert [verdict({"posts": 9, "visits": z}, margins={"visits": 0.05}, **direct) for z in (0, -19)] == expected
    assert verdict({"posts": 9, "visits": 9}, lower=["visits"], **direct) == "wait"
    assert verdict({"posts": -9, "visits": 0}, margins={"visits": 0.05}, **direct) == "reject"
