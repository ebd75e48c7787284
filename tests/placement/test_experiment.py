"""Placement on Spark, from a list of members to the verdict."""

import json

import numpy as np
import pandas as pd
import pytest

from oasis_spark import api
from oasis_spark.errors import InputError
from oasis_spark.serving import Run
from tests.placement import market
from tests.placement.market import DAY, NAMES
from tests.support import FIXTURES, FORMAT_1, by_estimator, codes, uniform_hash

SELLERS, BUYERS, REQUESTS = 4000, 6000, 60_000


def outcomes(views, rng):
    """A seller's listings rise with its views, twice as fast if it is favoured. Buyers like the favoured sellers."""
    got = np.bincount(views.producer, views.feedback, SELLERS)
    listings = got * (1 + (np.arange(SELLERS) % 5 == 0)) + rng.normal(size=SELLERS)
    return listings, np.bincount(views.consumer, views.feedback * (views.producer % 5 == 0), BUYERS)


@pytest.fixture(scope="module")
def played(spark, tmp_path_factory):
    """An experiment in which a quarter of the pool's requests time out. Returns its folder and the true effects."""
    folder, rng = tmp_path_factory.mktemp("market"), np.random.default_rng(1)
    market.members(SELLERS, BUYERS).to_csv(folder / "members.csv", index=False)
    config = market.settings('decision.goals=["listings"]', "decision.margins={purchases=0.01}")
    api.design(spark, None, config, members=folder / "members.csv", as_of=DAY, out=folder / "experiment")
    run, traffic = Run.current(folder / "experiment", DAY), list(market.requests(SELLERS, BUYERS, REQUESTS))

    def ranker(run, number, buyer, lists):
        wanted = NAMES[:1] if run.in_pool(buyer) and rng.random() < 0.25 else run.rankers(buyer)
        lists = {name: lists[name] for name in wanted}
        return lists, run.merge(buyer, lists, request=f"r{number}")

    log = market.log_of(run, traffic, ranker)
    log[log.request.str.endswith("0")].to_parquet(folder / "served.parquet")
    views = market.views_of(log)
    views.to_parquet(folder / "views.parquet")
    listings, purchases = outcomes(views, rng)
    sides = [pd.DataFrame({"listings": listings}), pd.DataFrame({"purchases": purchases})]
    responses = pd.concat(sides, ignore_index=True).assign(member=market.members(SELLERS, BUYERS).member)
    responses.to_parquet(folder / "responses.parquet")
    known = np.r_[np.arange(SELLERS) % 5 == 0, np.zeros(BUYERS)]
    responses[["member"]].assign(favoured=known * 1.0, tier=np.where(known, "new", "old")).to_parquet(
        folder / "traits.parquet"
    )

    def launch(name):
        rows = [
            (item, buyer, market.ATTENTION[k]) for _, buyer, lists in traffic for k, item in enumerate(lists[name][:5])
        ]
        return outcomes(pd.DataFrame(rows, columns=["producer", "consumer", "feedback"]), np.random.default_rng(0))

    return folder, [after - before for before, after in zip(*map(launch, NAMES), strict=True)]


@pytest.mark.smoke
def test_it_finds_the_planted_effect_on_both_sides(played, oasis):
    folder, (listings, purchases) = played
    design, served = ["--design", folder / "experiment"], ["--served", folder / "served.parquet"]
    status, out, err = oasis("check", *design, *served)
    assert (status, "fell back to the plain control in 2" in out) == (0, True), err

    tables = [word for name in ("responses", "traits") for word in (f"--{name}", folder / f"{name}.parquet")]
    options = [
        '--set=estimate.covariates=["favoured"]',
        '--set=estimate.segments=["tier"]',
        "--out",
        folder / "results",
    ]
    options += ["--feedback", folder / "views.parquet", '--set=accept=["plan_changed"]']
    status, out, err = oasis("estimate", *design, *served, *tables, *options)
    assert status == 0, err
    rows = pd.read_csv(folder / "results" / "effects.csv").query("headline").set_index("metric")
    for metric, truth in (("listings", listings.mean()), ("purchases", purchases.mean())):
        assert rows.estimator[metric] == "placement"
        assert abs(rows.effect[metric] - truth) < 3 * rows.std_error[metric] < truth
    levels = pd.read_csv(folder / "results" / "segments.csv").query("headline and metric == 'listings'")
    for row in levels.itertuples():
        assert (
            abs(row.effect - listings[(np.arange(SELLERS) % 5 == 0) == (row.level == "new")].mean()) < 3 * row.std_error
        )
    assert sorted(levels.level) == ["new", "old"]
    assert (3 * levels.std_error < 0.25 * levels.effect.abs()).all()  # without the scaling, each would be half as large
    diagnostics = json.loads((folder / "results" / "diagnostics.json").read_text())
    assert diagnostics["serving"]["fallback_share"] == pytest.approx(0.25, abs=0.025)
    assert (len(diagnostics["sides"]), "ranker_fell_back" in codes(diagnostics)) == (1, True)
    assert 'Verdict on arm "treatment": launch.' in out
    assert "Did the ranker merge the lists?" in (folder / "results" / "report.html").read_text()


@pytest.mark.slow
def test_without_a_sign_of_the_merge_there_is_no_total_effect(played, spark):
    folder, _ = played
    design, responses = folder / "experiment", folder / "responses.parquet"
    result = api.estimate(spark, design, responses)
    assert not by_estimator(result).headline.any()
    assert (codes(result.diagnostics)[0], result.decision["arms"][0]["verdict"]) == ("serving_unchecked", "invalid")

    result = api.estimate(spark, design, responses, feedback=folder / "views.parquet")
    assert (result.diagnostics["serving"]["shown_by"], result.diagnostics["withheld"]) == ("feedback", {})

    def never_merges(run, number, buyer, lists):
        return lists, lists[run.arm(buyer)]

    log = market.log_of(Run.current(design, DAY), market.requests(SELLERS, BUYERS, 20_000), never_merges)
    tables = {"feedback": market.views_of(log), "served": log[log.request.str.endswith("0")]}
    for name, table in tables.items():
        table.to_parquet(folder / f"unmerged-{name}.parquet")
    result = api.estimate(spark, design, responses, **{name: folder / f"unmerged-{name}.parquet" for name in tables})
    assert set(result.diagnostics["withheld"]["listings"]) == {"served_wrongly", "serving_unchecked"}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["clusters", "groups"])
def test_clusters_and_given_groups_are_served_checked_and_read_out(spark, tmp_path, kind):
    listed, config = pd.DataFrame({"member": np.arange(2000).astype(str)}), market.settings(bipartite=False)
    if kind == "clusters":
        listed["cluster"], pool_share = [f"town {k // 4}" for k in range(2000)], 0.7
        in_pool = uniform_hash("market", listed.cluster) >= 0.3
    else:
        listed["group"] = np.resize(["measured"] * 4 + ["shadow"] * 2 + ["pool"] * 10 + ["rest"] * 4, 2000)
        listed["arm"] = np.resize(NAMES * 3 + [None] * 14, 2000)
        in_pool, pool_share = (listed.group == "pool").to_numpy(), 0.5 * 2000 / 2500
    design = api.design(
        spark, None, config, members=spark.createDataFrame(listed), as_of=DAY, out=tmp_path / "experiment"
    )
    run = Run.current(tmp_path / "experiment", DAY)
    assert [run.rankers(member) == NAMES for member in listed.member] == list(in_pool)

    market.log_of(run, market.requests(2000, 2500, 2500)).to_parquet(tmp_path / "log.parquet")
    responses = listed[["member"]].assign(posts=np.random.default_rng(0).normal(5, 1, 2000))
    result = api.estimate(spark, design, spark.createDataFrame(responses), served=tmp_path / "log.parquet")
    assert result.diagnostics["withheld"] == {}
    effect = by_estimator(result).effect["posts", "treatment"]
    assert effect.placement == pytest.approx(effect.classic + (effect.unadjusted - effect.classic) / pool_share)


@pytest.mark.slow
def test_newcomers_count_and_undated_feedback_spoils_no_timeline(spark):
    """The pool, which has 70% of the consumers, gives measured producers 1.4 more if they are known, and else 2.8."""
    config, ids = market.settings('accept=["serving_unchecked"]', bipartite=False), np.arange(40_000)
    design = api.design(spark, None, config, members=spark.range(20_000).toDF("member"), as_of=DAY)
    u, rng = uniform_hash("market", ids), np.random.default_rng(0)
    posts = rng.normal(5, 1, len(ids)) + ((u >= 0.15) & (u < 0.25)) * np.where(ids < 20_000, 1.4, 2.8)
    days = pd.DataFrame({"day": pd.date_range(DAY, periods=8).date})
    responses = spark.createDataFrame(pd.DataFrame({"member": ids, "posts": posts / 8}).merge(days, how="cross"))
    pairs = pd.DataFrame(rng.integers(40_000, size=(50_000, 2)), columns=["producer", "consumer"])
    feedback = spark.createDataFrame(pairs.assign(feedback=1.0, clicks=0.5))
    result = api.estimate(spark, design, responses, feedback=feedback)
    [total] = result.effects.where("headline").collect()
    assert abs(total.effect - 3) < 3 * total.std_error < 0.6
    by_day = dict(result.timeline.where("headline").select("through", "effect").collect())
    assert by_day == pytest.approx({"2026-03-08": total.effect * 7 / 8, "2026-03-09": total.effect})


def test_a_log_without_scores_gives_members_and_degrees(oasis, tmp_path):
    (tmp_path / "log.csv").write_text(
        "producer,consumer,day\n"
        + "".join(f"{k},{k + step},2026-03-01\n" for k in range(100) for step in (0, 1, 1, 2))
        + "900,1,2026-01-01\n"
    )
    (tmp_path / "members.csv").write_text("member\n500\n1\n")
    inputs = ["--edges", tmp_path / "log.csv", "--set", "compensation.method=placement"]
    status, _, err = oasis("init", *inputs, "--set=edges.bipartite=false", "--out", tmp_path / "feed.toml")
    assert status == 0, err
    inputs = [*inputs[:2], "--members", tmp_path / "members.csv", "--config", tmp_path / "feed.toml"]
    inputs += ["--set=arms.0.measured=0.2", "--set=arms.1.measured=0.2"]
    status, out, err = oasis("design", *inputs, "--as-of", DAY, "--out", tmp_path / "experiment")
    assert (status, "103 members and 200 edges" in out) == (0, True), err
    members = pd.read_parquet(tmp_path / "experiment" / DAY / "members").set_index("member")
    degrees = members[["producer_degree", "consumer_degree"]].loc[["0", "1", "50", "101", "500"]]
    assert degrees.to_numpy().tolist() == [[2, 0], [2, 1], [2, 2], [0, 1], [0, 0]]
    assert json.loads((tmp_path / "experiment" / DAY / "manifest.json").read_text())["format_version"] == 2


@pytest.mark.parametrize(
    ("overrides", "message"),
    [(["compensation.rate=0"], "No consumer is in the pool"), (["arms.1.shadow=0"], "has no shadow share")],
)
def test_a_design_that_could_measure_nothing_is_refused(spark, overrides, message):
    config = market.settings(*overrides, bipartite=False)
    with pytest.raises(InputError, match=message):
        api.dry_run(spark, None, config, members=spark.range(500).toDF("member"))
    with pytest.raises(InputError, match="--members is missing"):
        api.dry_run(spark, None, config)


@pytest.mark.slow
def test_the_stored_folder_of_format_2_opens_and_each_day_of_its_timeline_is_that_days_readout(spark):
    stored = FIXTURES / "format-2"
    tables = stored / "experiment", stored / "responses.csv"
    assert [row.state for row in api.status(spark, tables[0]).collect()] == ["past", "current"]
    assert api.check(spark, tables[0], stored / "served.csv").agrees
    options = ['estimate.ratios={rate=["posts", "visits"]}']
    whole = api.estimate(spark, *tables, served=stored / "served.csv", overrides=options)
    early = api.estimate(
        spark, *tables, served=stored / "served.csv", overrides=[*options, "estimate.last_day=2026-03-02"]
    )
    first = whole.timeline.toPandas().query("through == '2026-03-02'").set_index(["metric", "arm", "estimator"])
    expected = by_estimator(early).query("headline")[["effect", "std_error"]]
    assert len(expected) == 3
    pd.testing.assert_frame_equal(first.loc[expected.index, expected.columns], expected)
    assert early.diagnostics["serving"]["fallback_share"] == 0 < whole.diagnostics["serving"]["fallback_share"]


def test_a_plan_needs_only_members_and_has_the_error_of_the_formula(spark):
    responses = pd.DataFrame({"member": range(20_000), "posts": np.random.default_rng(0).normal(5, 1, 20_000)})
    frame, config = spark.createDataFrame(responses), market.settings(bipartite=False)
    found = api.simulate(spark, None, config, members=frame.select("member"), responses=frame, repeats=12)
    row = found.summary.where("estimator = 'placement'").first()
    assert row.std_error == pytest.approx((2 / 0.7**2 / 2000 + 2 * (1 / 0.7 - 1) ** 2 / 1000) ** 0.5, rel=0.04)
    assert {each.estimator for each in found.planning.collect()} == {"placement"}


@pytest.mark.slow
def test_a_rehearsal_sets_it_beside_boosts_and_interleaving(oasis, tmp_path):
    (tmp_path / "feed.toml").write_text(
        'name = "feed"\ncompensation.method = "placement"\n'
        'arms = [{ name = "old", score = "s0" }, { name = "new", score = "s1" }]\n'
    )
    inputs = ["--config", tmp_path / "feed.toml", "--edges", FORMAT_1 / "edges.csv"]
    status, out, err = oasis("simulate", *inputs, "--repeats", 2, "--out", tmp_path)
    assert (status, "60.0% of requests need every ranker" in out) == (0, True), out + err
    rows = pd.read_csv(tmp_path / "summary.csv")
    for world in ("living", "keen", "quitting", "capped"):
        assert {"placement", "boosts", "interleaving"} <= set(rows.estimator[rows.setting == world])
