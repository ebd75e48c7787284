"""Readouts of experiments whose ranker did not do the same on every day, and their weeks, costs and percentiles."""

import numpy as np
import pandas as pd
import pytest

from oasis_spark import api
from oasis_spark.serving import Run
from tests.life.feed import Feed, assert_holds, day, settings
from tests.support import codes, uniform_hash

METHODS = ["placement", "boosts"]
LAYER = 'layer={name="feed", range=[0, 0.5]}'


def design(spark, feed, folder, number, method, *overrides, ranker="second"):
    feed.edges().to_parquet(edges := folder / "edges.parquet")
    config = settings("life", method, *overrides, ranker=ranker)
    return api.design(spark, edges, config, as_of=day(number), out=folder / "experiment")


def play(feed, folder, method, days, ranker=lambda number: "second", served_from=None):
    """`ranker` gives the one behind the treatment on a day, or None if the experiment is not served."""
    for number in days:
        run = Run.current(served_from or folder / "experiment", day(number)) if ranker(number) else None
        feed.serve(number, method, lambda _, run=run, number=number: (run, ranker(number)))
    return feed.export(folder)


def read_out(spark, folder, tables, *overrides):
    tables = dict(tables)
    return api.estimate(spark, folder / "experiment", tables.pop("responses"), **tables, overrides=overrides)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_days_that_were_not_served_do_not_count(spark, tmp_path, method):
    feed, off = Feed(3000, 6000), [2, 3, 8, 9]
    design(spark, feed, tmp_path, 0, method)
    tables = play(feed, tmp_path, method, range(10), lambda number: None if number in off else "second")
    log = pd.read_parquet(tables["served"])
    log[log.time.dt.date < day(9)].to_parquet(tables["served"])  # and then it stopped logging too
    result = read_out(spark, tmp_path, tables)
    rows = result.effects.toPandas()
    assert_holds(rows, feed.lift("second", method))
    assert result.diagnostics["days_left_out"] == [str(day(number)) for number in off]
    assert (result.diagnostics["period"]["last_day"], result.diagnostics["runs"][0]["days"]) == (str(day(7)), 6)

    responses = pd.read_parquet(tables["responses"])
    counted = responses[~responses.day.isin([day(number) for number in off])].groupby("member").views.sum(min_count=1)
    is_control = uniform_hash("life", counted.dropna().index) < 0.15
    [views] = rows.query("headline and metric == 'views'").itertuples()
    assert views.control_mean == pytest.approx(counted.dropna()[is_control].mean(), rel=0.02)

    never = play(Feed(3000, 6000), tmp_path, method, range(2), lambda _: None)
    assert "served_wrongly" in read_out(spark, tmp_path, never).diagnostics["withheld"]["views"]


@pytest.fixture(scope="module")
def retrained(spark, tmp_path_factory):
    """A placement whose treatment is swapped for a weaker one after a week, and nobody says so."""
    feed, folder = Feed(3000, 6000), tmp_path_factory.mktemp("retrained")
    design(spark, feed, folder, 0, "placement")
    return feed, folder, play(feed, folder, "placement", range(14), lambda number: "second" if number < 7 else "first")


@pytest.mark.slow
def test_the_rankers_log_shows_a_retraining(spark, retrained):
    feed, folder, tables = retrained
    result = read_out(spark, folder, tables)
    assert result.diagnostics["withheld"]["views"] == ["ranker_changed"]
    assert f"from about {day(7)}" in result.diagnostics["warnings"][0]["message"]
    later = read_out(spark, folder, tables, f"estimate.first_day={day(8)}")
    assert_holds(later.effects.toPandas(), feed.lift("first", "placement"), clearly=False)


def test_weeks_costs_and_percentiles(spark, retrained):
    feed, folder, tables = retrained
    responses, percentiles = pd.read_parquet(tables["responses"]), '{middle=["listings", 0.5], top=["views", 0.9]}'
    options = ['accept=["serving_unchecked"]', f"estimate.percentiles={percentiles}"]
    result = api.estimate(
        spark,
        folder / "experiment",
        tables["responses"],
        traits=tables["traits"],
        overrides=options,
        out=folder / "out",
    )
    weeks = pd.read_csv(folder / "out" / "periods.csv").query("metric in ('listings', 'views')")
    for number, ranker in ((0, "second"), (7, "first")):
        own = weeks[(weeks.first_day == str(day(number))) & (weeks.last_day == str(day(number + 6)))]
        assert_holds(own, feed.lift(ranker, "placement"), clearly=False)
    assert next(each for each in result.diagnostics["weeks"] if each["metric"] == "views")["lift_p_adjusted"] < 1e-6
    report = (folder / "out" / "report.html").read_text()
    assert all(text in report for text in ("Week by week", "on views differs from week to week", "The pool "))

    totals = responses.groupby("member")[["listings", "views"]].sum(min_count=1)
    views, listings = totals.views.dropna(), totals.listings.dropna()
    u = uniform_hash("life", views.index)
    [cost] = pd.read_csv(folder / "out" / "costs.csv").itertuples()
    control, pool = views[u < 0.15], views[u >= 0.3]
    assert (cost.metric, cost.arm, cost.experiment) == ("views", "pool", "life")
    assert (cost.control_mean, cost.arm_mean) == pytest.approx((control.mean(), pool.mean()))
    assert cost.std_error == pytest.approx(np.hypot(control.sem(), pool.sem()), rel=0.1)

    rows = result.effects.toPandas().query("headline").set_index("metric")
    assert rows.control_mean["top"] == pytest.approx(control.quantile(0.9), rel=0.02)
    u = uniform_hash("life", listings.index)
    medians = [listings[(u >= start) & (u < start + 0.1)].median() for start in (0, 0.15)]
    assert rows.effect["middle"] == pytest.approx((medians[1] - medians[0]) / 0.7)

    responses[uniform_hash("life", responses.member) < 0.3].to_parquet(folder / "arms.parquet")
    assert read_out(spark, folder, {"responses": folder / "arms.parquet", "traits": tables["traits"]}).costs is None


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_design_notices_that_an_arm_favours_other_producers(spark, tmp_path, method):
    """Each log has other pairs. The second only renames the treatment's column, and the third is of another ranker."""
    for number, scores in enumerate(["first", "second", "poor"]):
        feed = Feed(3000, 6000, seed=number)
        feed.scores["second"] = 5 * feed.scores["first"]
        found = design(spark, feed, tmp_path, 3 * number, method, ranker=scores).manifest
        assert ("ranker_changed" in codes(found), found["format_version"]) == (number == 2, 1 + (method == "placement"))
    assert api.status(spark, tmp_path / "experiment").collect()[-1].events == "an arm came to favour other producers"

    tables = play(feed, tmp_path, method, range(9), lambda number: "first" if number < 6 else "poor")
    del tables["served"], tables["feedback"]
    whole, earlier, accepted = (
        read_out(spark, tmp_path, tables, *options).diagnostics
        for options in ([], [f"estimate.last_day={day(5)}"], ['accept=["ranker_changed"]'])
    )
    actions = [{each["code"]: each["action"] for each in found["warnings"]} for found in (whole, earlier, accepted)]
    assert [each.get("ranker_changed") for each in actions] == ["corrected", None, "accepted"]
    assert [found["period"]["first_day"] for found in (whole, earlier, accepted)] == [str(day(k)) for k in (6, 0, 0)]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_check_names_a_ranker_that_ignores_the_layer_the_traffic_or_the_end(spark, tmp_path, method):
    def mistakes(*designed, days=1):
        feed, folder = Feed(3000, 6000), tmp_path / str(len(list(tmp_path.iterdir())))
        folder.mkdir()
        design(spark, feed, folder, 0, method, *designed)
        log = play(feed, folder, method, range(days), served_from=tmp_path / "plain" / "experiment")["served"]
        return {each["code"]: each for each in api.check(spark, folder / "experiment", log).findings["mistakes"]}

    (tmp_path / "plain").mkdir()
    design(spark, Feed(3000, 6000), tmp_path / "plain", 0, method)
    assert "layer_ignored" in mistakes(LAYER)
    assert "passes over traffic" in mistakes("traffic=0.4")["wrong_assignment"]["message"]
    late = mistakes(f"ends={day(1)}", days=2)
    assert (list(late), late["served_after_end"]["first_time"]) == (["served_after_end"], f"{day(1)} 12:00")


@pytest.mark.slow
def test_a_ramp_of_boosts_combines_its_segments_and_refuses_percentiles(spark, tmp_path):
    feed = Feed(6000, 12_000)
    for number, traffic in ((0, 0.05), (1, 0.6), (5, 1)):
        design(spark, feed, tmp_path, number, "boosts", f"traffic={traffic}")
    tables = play(feed, tmp_path, "boosts", range(9))
    del tables["served"]
    percentiles = 'estimate.percentiles={middle=["listings", 0.5]}'
    with pytest.raises(api.InputError, match=r"corrects only the producers' mean.*percentile_not_valid"):
        read_out(spark, tmp_path, tables, percentiles, f"estimate.first_day={day(5)}")

    result = read_out(
        spark, tmp_path, tables, percentiles, 'accept=["percentile_not_valid"]', 'estimate.segments=["kind"]'
    )
    assert_holds(result.effects.toPandas(), feed.lift("second", "boosts"))
    assert [step["weight"] for step in result.diagnostics["steps"]] == pytest.approx([0, 1.44 / 5.44, 4 / 5.44])
    assert "step_left_out" in codes(result.diagnostics)
    levels = result.segments.toPandas().query("headline and metric == 'listings'").set_index("level")
    assert levels.lift_high["other"] < 0 < 0.5 < levels.lift_low["liked"]
    timeline = result.timeline.toPandas().query("headline and metric == 'views'")
    assert list(timeline.through) == [str(day(4)), str(day(8))]
    assert_holds(timeline, feed.lift("second", "boosts"), ["views"])
