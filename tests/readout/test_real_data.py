"""Faults of real tables, from the files to the verdict. Right values are worked out in pandas."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from oasis_spark import api
from oasis_spark.notices import CODES
from tests.support import by_estimator, codes, config, edge_frame, uneven_graph, write_table

START, DAYS = "2026-03-02", pd.date_range("2026-03-02", periods=7).strftime("%Y-%m-%d")
PLAN = ['decision.goals=["posts"]', 'decision.looks=["2026-03-05", "2026-03-08"]']
QUICK = ["solver.method=projection", "estimate.bootstrap=20", "estimate.timeline=false", 'accept=["no_feedback"]']
DATED = "responses.time=day"


@pytest.fixture(scope="module")
def experiment(spark, tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("real"), np.random.default_rng(0)
    edges = spark.createDataFrame(edge_frame(uneven_graph(3000, 3, arms=2)))
    api.design(spark, edges, config(*QUICK, *PLAN, share=0.2), as_of=START, out=folder)
    everyone = pd.read_parquet(folder / START / "members").sort_values("member", ignore_index=True)
    members = everyone[everyone.arm.notna()].reset_index(drop=True).assign(treated=lambda rows: rows.arm == "a1")
    daily = members[["member", "arm", "group", "treated"]].merge(pd.Series(DAYS, name="day"), how="cross")
    daily["posts"] = (rng.normal(10, 2, len(daily)) + 0.5 * daily.treated).round(2)
    return SimpleNamespace(folder=folder, members=members, daily=daily, outside=everyone.member[everyone.arm.isna()])


@pytest.fixture(scope="module")
def read_out(spark, experiment):
    def run(rows, *overrides, **tables):
        if isinstance(rows, pd.DataFrame):
            rows = spark.createDataFrame(rows.drop(columns=["arm", "group", "treated"], errors="ignore"))
        return api.estimate(spark, experiment.folder, rows, overrides=overrides, **tables)

    return run


def verdict(result):
    [found] = result.decision["arms"]
    return found["verdict"], " ".join(found["reasons"])


def message(result, code):
    return " ".join(each["message"] for each in result.diagnostics["warnings"] if each["code"] == code)


def shadow_means(members, values):
    """Of the control and the treatment. `values` are by member, and any other member is left out."""
    return values.groupby(members.query("group == 'shadow'").set_index("member").arm).mean().tolist()


def classic(result, metric):
    row = by_estimator(result).loc[metric, "a1", "classic"]
    return pytest.approx([row.control_mean, row.arm_mean])


@pytest.fixture(scope="module")
def clean(experiment, read_out):
    return read_out(experiment.daily[experiment.daily.day <= DAYS[3]], DATED)


def test_a_clean_table_has_its_rows_counted_by_day_and_launches(experiment, clean):
    sizes = experiment.members.groupby(["arm", "group"]).size()
    assert clean.diagnostics["rows_by_day"]["responses"] == {
        "days": list(DAYS[:4]),
        "arms": {arm: {group: [size] * 4 for group, size in sizes[arm].items()} for arm in ("a0", "a1")},
    }
    assert verdict(clean)[0] == "launch"
    assert verdict(clean)[1].endswith("the result rests on that: no_feedback.")
    assert (clean.decision["look"], clean.decision["plan_changes"]) == (DAYS[3], [])


@settings(max_examples=2)
@given(seed=st.integers(0, 1000))
def test_order_splits_units_other_metrics_and_strays_leave_the_verdict_word_for_word(
    experiment, read_out, clean, tmp_path_factory, seed
):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("shuffled")
    rows = experiment.daily[experiment.daily.day <= DAYS[3]]
    rows = rows.assign(other=rng.normal(size=len(rows)) + 9 * rows.treated)[["member", "day", "posts", "other"]]
    share = rng.random(len(rows))
    when = rng.choice(["2025-01-01", DAYS[1], DAYS[4], DAYS[6], "2031-05-05"], 5, replace=False)
    strays = pd.DataFrame({"member": rng.choice(experiment.outside, 5), "day": when, "posts": 1e6, "other": 0.0})
    rows = pd.concat([rows.assign(posts=rows.posts * share), rows.assign(posts=rows.posts * (1 - share)), strays])
    rows = rows.assign(posts=rows.posts * 10.0 ** rng.integers(-9, 9)).sample(frac=1, random_state=rng)
    for part, piece in rows.groupby(rng.integers(3, size=len(rows))):
        write_table(piece, folder / f"{part}.parquet")
    [found], [expected] = read_out(folder, DATED).decision["arms"], clean.decision["arms"]
    assert found | {"metrics": None} == expected | {"metrics": None}  # whose effects are in the other units
    assert found["metrics"][0]["lift_low"] == pytest.approx(expected["metrics"][0]["lift_low"])


def test_strays_and_half_a_day_are_left_out_when_no_last_day_is_set(experiment, read_out, tmp_path):
    daily = experiment.daily
    whole, arriving = daily[daily.day <= DAYS[2]], daily[daily.day == DAYS[3]].iloc[::2]
    result = read_out(pd.concat([whole, arriving, whole.head(2).assign(day="2027-01-01")]), DATED, out=tmp_path)
    assert (verdict(result)[0], result.decision["last_day"]) == ("wait", DAYS[2])
    assert shadow_means(experiment.members, whole.groupby("member").posts.sum()) == classic(result, "posts")
    assert result.diagnostics["counts"]["rows_outside_period"] == len(arriving) + 2
    assert f"{len(arriving):,} rows in all on {DAYS[3]}" in message(result, "last_days_incomplete")
    assert "2 rows" in message(result, "stray_rows")
    assert "Rows by day" in (tmp_path / "report.html").read_text()


def test_feedback_is_checked_by_day_too_and_a_look_waits_for_it(spark, experiment, read_out):
    edges, rng = pd.read_parquet(experiment.folder / START / "edges"), np.random.default_rng(0)
    likes = pd.concat(edges.assign(day=day, feedback=rng.poisson(2 * edges.p)) for day in DAYS).query("feedback > 0")

    def with_feedback(rows):
        feedback = spark.createDataFrame(rows[["producer", "consumer", "day", "feedback"]])
        return read_out(experiment.daily, DATED, "feedback.time=day", feedback=feedback)

    result = with_feedback(pd.concat([likes[likes.day < DAYS[5]], likes[likes.day == DAYS[1]]]))
    assert result.diagnostics["withheld"] == {"posts": ["rows_repeated", "last_days_incomplete"]}
    assert f"complete only through {DAYS[4]}" in message(result, "last_days_incomplete")
    assert f"on {DAYS[1]}, identical" in message(result, "rows_repeated")
    result = with_feedback(
        likes[(likes.day != DAYS[2]) | (likes.consumer_cell < 2)]
    )  # the treatment's ranker logs none
    assert verdict(result)[0] == "invalid"
    assert f"on {DAYS[2]}, some groups lack" in verdict(result)[1]


def test_a_lost_day_voids_the_verdict_even_if_no_time_is_set(experiment, read_out):
    daily = experiment.daily
    result = read_out(daily[(daily.day != DAYS[2]) | daily.treated], f"estimate.last_day={DAYS[6]}")
    assert verdict(result)[0] == "invalid"
    assert f"on {DAYS[2]}, some groups lack" in verdict(result)[1]
    assert result.diagnostics["untrusted"] == [CODES["group_lacks_rows"].meaning]


def test_rows_that_all_lie_years_away_are_refused(experiment, read_out):
    with pytest.raises(api.InputError, match="years after the last run"):
        read_out(experiment.daily.assign(day=2603020900), DATED)


def test_a_cap_says_what_it_removed_and_cannot_hide_harm_even_if_accepted(spark, experiment, read_out):
    members, rng = experiment.members, np.random.default_rng(0)
    is_whale = members.index % 15 == 0
    posts = np.where(
        is_whale, np.where(members.treated, 100, 300), rng.normal(10, 2, len(members)) + 2 * members.treated
    )
    posts = posts + is_whale * rng.random(len(members))
    result = read_out(
        members[["member"]].assign(posts=posts),
        *("estimate.winsorize=0.9", 'estimate.segments=["whale"]', f"estimate.last_day={DAYS[3]}"),
        'accept=["no_feedback", "plan_changed", "cap_changes_result"]',
        traits=spark.createDataFrame(members[["member"]].assign(whale=is_whale)),
    )
    word, reasons = verdict(result)
    assert word == "wait"
    assert 'Without the cap of estimate.winsorize, "posts" is worse' in reasons
    assert 'cuts 100% of the values of "posts" in whale "true"' in message(result, "cap_flattens_level")
    assert {row.level for row in result.segments.where("headline").collect()} == {"false"}
    assert result.decision["plan_changes"] == ["estimate.winsorize was unset and is now 0.9"]
    [cap], (low, high) = result.diagnostics["caps"], np.quantile(posts, [0.1, 0.9], method="nearest")
    mine = posts[members.treated]
    assert (cap["low"], cap["high"]) == pytest.approx((low, high))
    assert cap["arms"]["a1"] == pytest.approx(
        {"members": len(mine), "raised": sum(mine < low), "lowered": sum(mine > high)}
        | {"added": (low - mine).clip(0).sum(), "removed": (mine - high).clip(0).sum()}
    )
    assert "cap_changes_result" in codes(result.diagnostics)


def test_a_row_for_each_event_gives_a_metric_for_each_name(experiment, read_out):
    members, rng = experiment.members, np.random.default_rng(0)

    def events(name, rate, values):
        rows = members.loc[np.repeat(members.index, rng.poisson(rate, len(members))), ["member"]]
        return rows.assign(action=name, amount=rng.choice(values, len(rows)))

    ratings, posts = events("=rating's", 0.5 + members.treated, [1, 4, 5, np.nan]), events("posts", 3, [1.0, 2.0])
    refunded = pd.concat(members[["member"]].assign(action="net", amount=amount) for amount in (0.1, 0.2, -0.3))
    rows = pd.concat([ratings, posts, posts.head(9).assign(action="Posts ", amount=np.nan), refunded])
    with pytest.raises(api.InputError, match='column "action" seems to name'):
        read_out(rows.rename(columns={"amount": "posts"}))

    options = ['estimate.aggregate={ "=rating\'s" = "mean" }', 'estimate.ratios={ per = ["posts", "net"] }']
    result = read_out(rows, "responses.names=action", "responses.values=amount", *options)
    totals = posts.groupby("member").amount.sum().reindex(members.member, fill_value=0)
    assert shadow_means(members, totals) == classic(result, "Posts")
    assert shadow_means(members, ratings.groupby("member").amount.mean()) == classic(result, "=rating's")
    effects = by_estimator(result)
    assert effects.loc["per"].effect.isna().all()
    assert set(effects.loc["net"].control_mean) == {0}
    assert "9 empty cells" in message(result, "empty_cells")
    assert "mean_population_changed" in result.diagnostics["withheld"]["=rating's"]
    assert "events_mixed" not in codes(result.diagnostics)


@pytest.mark.slow
def test_events_are_counted_and_a_misspelt_one_is_refused(experiment, read_out):
    rows = experiment.daily[experiment.daily.posts > 11][["member"]].assign(event="posts")
    result = read_out(rows, "responses.names=event", 'estimate.metrics=["posts", "crashes"]')
    counts = rows.member.value_counts().reindex(experiment.members.member, fill_value=0)
    assert shadow_means(experiment.members, counts) == classic(result, "posts")
    assert '"crashes"' in message(result, "event_never_seen")
    with pytest.raises(api.InputError, match=r'no event "post".*Did you mean "posts"'):
        read_out(rows, "responses.names=event", 'estimate.metrics=["post"]')


def test_a_stand_in_launches_nothing_and_choosing_it_later_changes_the_plan(experiment, read_out):
    measured = experiment.daily.query("group == 'measured'").assign(posts=lambda rows: rows.posts + rows.treated)
    word, reasons = verdict(read_out(measured, DATED, 'accept=["no_feedback", "shadow_responses_missing"]'))
    assert word == "wait"
    assert "importance stands in" in reasons
    word, reasons = verdict(read_out(measured, DATED, "estimate.estimator=importance", f'decision.looks=["{DAYS[6]}"]'))
    assert word == "invalid"
    looks = f"decision.looks was {json.dumps([DAYS[3], DAYS[6]])} and is now {json.dumps([DAYS[6]])}"
    assert f'changed after the start: {looks}; estimate.estimator was "dose" and is now "importance".' in reasons


@pytest.mark.slow
def test_each_side_of_a_bipartite_graph_is_judged_by_itself(spark):
    """Sellers are all listed, with 0 orders. Only buyers who ordered are, with 0 listings, and more treated ones do."""
    edges, rng = spark.createDataFrame(edge_frame(uneven_graph(3000, 3, arms=2))), np.random.default_rng(0)
    design = api.design(spark, edges, config(*QUICK, "edges.bipartite=true", 'decision.goals=["orders"]', share=0.2))
    members = design.members.toPandas().dropna(subset="arm")
    sells, before = members.member.str.startswith("p:"), rng.normal(size=len(members))
    orders = ~sells * (rng.random(len(members)) < np.where(members.arm == "a1", 0.6, 0.3))
    rows = members[["member"]].assign(listings=sells * rng.normal(40, 2, len(members)), orders=1.0 * orders)
    result = api.estimate(spark, design, spark.createDataFrame(rows[sells | orders]))
    by_member = rows.set_index("member")
    assert shadow_means(members[sells], by_member.listings) == classic(result, "listings")
    assert shadow_means(members[~sells], by_member.orders) == classic(result, "orders")
    assert verdict(result)[0] == "launch", verdict(result)
    assert {"side_all_zero", "response_ratio_mismatch"} <= set(codes(result.diagnostics))
    rows = spark.createDataFrame(rows.assign(before=np.where(sells, before, np.nan))[sells | orders])
    result = api.estimate(spark, design, rows, overrides=['estimate.covariates=["before"]'])
    assert result.diagnostics["columns"]["covariates"] == ["before"]
