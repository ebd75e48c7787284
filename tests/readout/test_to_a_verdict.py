"""One experiment of three runs with daily tables and traits: its segments, its timeline and its verdict."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import tea_tasting as tt

from oasis_spark import api
from oasis_spark.common import limits
from tests.support import FORMAT_1, codes, config, edge_frame, uneven_graph

RUNS = ["2026-03-02", "2026-03-04", "2026-03-07"]
DAYS = pd.date_range("2026-03-01", "2026-03-08").strftime("%Y-%m-%d")
HOSTILE = "=a'b\"<i>`%"
SETTINGS = {
    "responses": {"time": "day"},
    "feedback": {"time": "day"},
    "traits": {"date_order": "mdy"},
    "estimate": {"bootstrap": 50, "aggregate": {"rating": "mean", "converted": "max"}},
}
SEGMENTS = ["country", "producer_size", "Tier", "age", "joined", "email", "size", "active", "trial", "height"]
DECISION = {"goals": ["Posts"], "margins": {"rating": 0.2}, "looks": ["2026-03-06", "2026-03-20"]}


def counting(frame, rows):
    def counted(batches):
        for batch in batches:
            rows.add(len(batch))
            yield batch

    return frame.mapInArrow(counted, frame.schema)


@pytest.fixture(scope="module")
def experiment(spark, tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("verdict"), np.random.default_rng(0)
    graph, settings = edge_frame(uneven_graph(4000, 3, arms=2)), config("solver.method=projection")
    for date in RUNS:
        api.design(
            spark, spark.createDataFrame(graph.sample(frac=0.7, random_state=rng)), settings, as_of=date, out=folder
        )
    members = pd.read_parquet(folder / RUNS[0] / "members").sort_values("member").reset_index(drop=True)
    n = len(members)
    countries = ["NA", "007", HOSTILE, None, *(f"tiny {k}" for k in range(40))]
    traits = pd.DataFrame(
        {
            "member": members.member,
            "country": rng.choice(np.array(countries, object), n, p=[0.3, 0.25, 0.2, 0.13, *[0.003] * 40]),
            "tier": rng.choice([2.0, 10.0, np.nan], n),
            "age": rng.integers(18, 98, n),
            "joined": (pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(1000, size=n), "D")).strftime(
                "%Y-%m-%d"
            ),
            "height": np.where(np.arange(n) == 5, "about 170", (140 + np.arange(n) % 60).astype(str)),
            "trial": np.array(["03/04/2020", "05/04/2020"])[np.arange(n) % 2],
            "email": members.member + "@example.com",
            "size": np.array(["38", "40", "42", "XL"])[np.arange(n) % 4],
            "active": np.arange(n) % 10 < np.where(members.arm == "a1", 7, 4),
        }
    )
    traits.assign(tier=traits.tier.astype(str).fillna("NA")).to_csv(folder / "traits.csv", index=False)
    gain = (members.arm == "a1") * np.where(traits.country == "007", -1.0, 1.5)
    daily = [
        members[["member"]].assign(
            day=day,
            posts=3 + gain * k / 4 + rng.normal(size=n),
            rating=np.where(rng.random(n) < 0.3, np.nan, rng.integers(1, 6, n)),
            converted=rng.random(n) < 0.1,
        )
        for k, day in enumerate(DAYS)
    ]
    responses = pd.concat(daily).sample(frac=0.9, random_state=rng)
    responses.to_parquet(folder / "responses.parquet", index=False)
    served = {day: pd.read_parquet(folder / max(run for run in RUNS if run <= day) / "edges") for day in DAYS[1:]}
    feedback = pd.concat(edges.assign(day=day, feedback=rng.poisson(4 * edges.p)) for day, edges in served.items())
    feedback = feedback.loc[feedback.feedback > 0, ["producer", "consumer", "day", "feedback"]]
    feedback.to_parquet(folder / "feedback.parquet", index=False)
    tables = {"responses": folder / "responses.parquet", "feedback": folder / "feedback.parquet"}
    return SimpleNamespace(folder=folder, members=members.merge(traits), responses=responses, tables=tables)


@pytest.fixture(scope="module")
def result(spark, experiment):
    folder, overrides = experiment.folder, [f"estimate.segments={json.dumps(SEGMENTS)}"]
    options = {"config": SETTINGS | {"decision": DECISION}, "overrides": overrides, "out": folder / "results"}
    return api.estimate(spark, folder, traits=folder / "traits.csv", **experiment.tables, **options)


@pytest.fixture(scope="module")
def at_the_look(spark, experiment):
    overrides = ["estimate.last_day=2026-03-06", "estimate.timeline=false"]
    settings = SETTINGS | {"decision": DECISION}
    return api.estimate(spark, experiment.folder, **experiment.tables, config=settings, overrides=overrides)


def test_levels_are_values_or_bands_and_small_ones_are_pooled(experiment, result):
    found = {
        each["segment"]: {level["level"]: level for level in each["levels"]} for each in result.diagnostics["segments"]
    }
    members = experiment.members[experiment.members.arm.notna()]
    country = members.country.fillna("(none)").replace(r"^tiny.*", "(other)", regex=True)
    assert {name: level["members"] for name, level in found["country"].items()} == country.value_counts().to_dict()
    assert list(found["Tier"]) == ["2", "10", "(none)"]
    assert list(found["email"]) == ["(other)"]
    quartile = members.age.quantile(0.25, "lower")
    assert found["age"][f"up to {quartile}"]["members"] == (members.age <= quartile).sum()
    assert len(found["age"]) == 4
    assert next(iter(found["joined"])) == f"up to {members.joined.sort_values().iloc[(len(members) - 1) // 4]}"
    *_, largest = found["producer_size"].values()
    assert largest["members"] == (members.producer_degree >= int(largest["level"].removesuffix(" and up"))).sum()
    assert {sum(level["members"] for level in levels.values()) for levels in found.values()} == {len(members)}
    assert list(found["trial"]) == ["2020-03-04", "2020-05-04"]
    [as_text] = [each["message"] for each in result.diagnostics["warnings"] if each["code"] == "segment_read_as_text"]
    assert '"height"' in as_text
    assert "about 170" in as_text
    assert list(found["size"]) == ["38", "40", "42", "XL"]
    assert "segment_not_split" in codes(result.diagnostics)
    assert "traits_unused" not in codes(result.diagnostics)


@pytest.mark.parametrize("country", ["NA", "007", HOSTILE])
def test_a_segments_classic_is_tea_tastings(experiment, result, country):
    posts = experiment.responses[experiment.responses.day >= RUNS[0]].groupby("member").posts.sum()
    members = experiment.members.join(posts, on="member").rename(columns={"arm": "variant"})
    data = members.loc[(members.group == "shadow") & (members.country == country), ["variant", "posts"]]
    theirs = tt.Experiment(posts=tt.Mean("posts")).analyze(data)["posts"]
    rows = result.segments.where("metric = 'posts' and estimator = 'classic'").collect()
    [row] = [row for row in rows if row.level == country]
    assert (row.effect, row.ci_low, row.ci_high, row.p_value) == pytest.approx(
        (theirs.effect_size, theirs.effect_size_ci_lower, theirs.effect_size_ci_upper, theirs.pvalue)
    )


def test_a_level_that_holds_everyone_is_the_whole_readout(result):
    everyone = result.segments.where("segment = 'email'").drop("segment", "level", "p_adjusted").toPandas()
    pd.testing.assert_frame_equal(everyone, result.effects.drop("p_adjusted").toPandas(), rtol=1e-7)


def test_the_losers_are_named_and_only_their_segment_differs(experiment, result):
    differ = {
        (each["segment"], test["metric"])
        for each in result.diagnostics["segments"]
        for test in each["differences"]
        if (test["p_adjusted"] or 1) < 0.01
    }
    assert differ == {("country", "posts")}
    assert any(line.startswith('By country, on posts in arm "a1": "007" loses') for line in result._summary.lines)
    page = (experiment.folder / "results" / "report.html").read_text()
    assert page.index("Launch: a1") < page.index("raises") < page.index("Who gains") < page.index("Over time")
    assert "<i>" not in page
    assert "'=a'b" in (experiment.folder / "results" / "segments.csv").read_text()


def test_a_segment_that_the_treatment_has_touched_is_left_out_of_the_report(experiment, result):
    [warning] = [each for each in result.diagnostics["warnings"] if each["code"] == "segment_imbalance"]
    page = (experiment.folder / "results" / "report.html").read_text()
    assert 'levels of "active", so' in warning["message"]
    assert "posts by active" not in page
    assert "posts by age" in page


def test_each_point_of_the_timeline_is_the_readout_with_that_last_day(experiment, result, at_the_look):
    timeline = pd.read_csv(experiment.folder / "results" / "timeline.csv").set_index("through")
    assert list(timeline.index.unique()) == ["2026-03-03", "2026-03-06", "2026-03-08"]
    assert at_the_look.timeline is None
    for day, direct in (("2026-03-06", at_the_look), ("2026-03-08", result)):
        pd.testing.assert_frame_equal(timeline.loc[day].reset_index(drop=True), direct.effects.toPandas(), rtol=1e-6)

    early = experiment.responses[experiment.responses.day.between(RUNS[0], "2026-03-03")]
    totals = early.groupby("member").agg({"posts": "sum", "rating": "mean", "converted": "max"}).astype(float)
    members = experiment.members.query("group == 'shadow' and arm == 'a0'").member
    found = timeline.loc["2026-03-03"].query("estimator == 'classic'").set_index("metric").control_mean
    assert found.to_dict() == pytest.approx(
        totals.reindex(members).fillna({"posts": 0, "converted": 0}).mean().to_dict()
    )


def test_between_looks_the_verdict_is_that_of_the_last_one(experiment, result, at_the_look):
    assert json.loads((experiment.folder / "results" / "decision.json").read_text()) == result.decision
    [later], [then] = result.decision["arms"], at_the_look.decision["arms"]
    assert later["verdict"] == then["verdict"] == "launch"
    assert later["reasons"][:2] == then["reasons"][:2]
    assert later["reasons"][-1].endswith('clearly lose: country "007" on "posts".')
    assert (result.decision["look"], result.decision["last_day"]) == ("2026-03-06", "2026-03-08")


@pytest.mark.slow
def test_segments_and_a_timeline_take_no_more_passes_over_the_tables(spark, experiment):
    frames = {name: spark.read.parquet(str(path)) for name, path in experiment.tables.items()}
    frames["traits"] = spark.createDataFrame(experiment.members[["member", "tier"]])

    def rows_read(*overrides):
        rows = {name: spark.sparkContext.accumulator(0) for name in frames}
        tables = {name: counting(frame, rows[name]) for name, frame in frames.items()}
        api.estimate(
            spark, experiment.folder, **tables, config=SETTINGS, overrides=["estimate.last_day=2026-03-05", *overrides]
        )
        return {name: rows[name].value for name in frames}

    plain, with_both = rows_read("estimate.timeline=false"), rows_read('estimate.segments=["tier", "producer_size"]')
    # The traits' first rows are looked at, to learn what kind of column a segment is.
    assert 0 <= with_both.pop("traits") - plain.pop("traits") <= frames["traits"].count()
    assert with_both == plain


@pytest.mark.slow
def test_a_timeline_says_what_it_had_to_leave_out_or_assume(spark, experiment):
    late = spark.read.parquet(str(experiment.tables["responses"])).where("day > '2026-03-04'")
    result = api.estimate(
        spark,
        experiment.folder,
        late,
        feedback=experiment.tables["feedback"],
        overrides=['feedback.time=""', 'estimate.aggregate={converted="max"}'],
    )
    assert {"timeline_gap", "timeline_feedback_undated"} <= set(codes(result.diagnostics))
    assert {row.through for row in result.timeline.collect()} == {"2026-03-06", "2026-03-08"}
    assert not result.timeline.where("headline and through = '2026-03-06'").count()


def test_failed_checks_make_the_verdict_invalid_and_old_files_do_not_outlive_their_readout(spark, experiment, tmp_path):
    members, run = experiment.members, experiment.folder / RUNS[0]
    y = members[["member"]].assign(posts=(members.arm == "a1") + np.arange(len(members)) % 3)

    def read_out(rows, *overrides):
        return api.estimate(
            spark, run, spark.createDataFrame(rows), overrides=[*overrides, 'accept=["no_feedback"]'], out=tmp_path
        )

    goal, lost = 'decision.goals=["posts"]', (members.arm == "a1") & (members.index % 5 == 0)
    [verdict] = read_out(y[~lost], goal).decision["arms"]
    assert verdict["verdict"] == "invalid"
    assert "those rows were lost" in verdict["reasons"][0]
    [verdict] = read_out(y[y.posts > 0.5].sample(frac=0.9, random_state=0), goal).decision["arms"]
    assert verdict["verdict"] == "launch"
    assert "response_ratio_mismatch" in (tmp_path / "diagnostics.json").read_text()
    [verdict] = read_out(y.assign(before=y.posts), goal, 'estimate.covariates=["before"]').decision["arms"]
    assert verdict["verdict"] == "invalid"
    assert "out of balance" in verdict["reasons"][0]
    early = read_out(y.assign(day=RUNS[0]), goal, 'decision.looks=["2026-03-20"]', "estimate.last_day=2026-03-20")
    assert any("is not yet due" in reason for reason in early.decision["arms"][0]["reasons"])
    (tmp_path / "segments.csv").write_text("mine")
    assert read_out(y).decision is None
    assert not (tmp_path / "decision.json").exists()
    assert (tmp_path / "segments.csv").read_text() == "mine"


@pytest.mark.parametrize(
    ("overrides", "traits", "message"),
    [
        (['decision.goals=["yy"]'], None, 'decision.goals has "yy", which is no metric.*Did you mean "y"'),
        (['decision.goals=["y"]', 'decision.looks=["2020-01-01"]'], None, "before the first run"),
        (['decision.goals=["y"]', "decision.margins={y = 5}"], None, "decision.margins.y is 5"),
        (["decision.margins={y = 0.1}"], None, '"decision.goals" is missing'),
        (['estimate.segments=["country"]'], None, "no --traits table"),
        (
            ['estimate.segments=["county"]'],
            "select 1 member, 'x' country",
            'no column "county".*Did you mean "country"',
        ),
        (['estimate.segments=["tags"]'], "select 1 member, array(1) tags", "one value for each member"),
        (['estimate.segments=["c"]'], "select 1 member, explode(array('a', 'b')) c", "rows disagree"),
        (['estimate.segments=["d"]'], "select 1 member, '03/04/2020' d", "Set traits.date_order"),
        (['estimate.segments=["producer_size"]'], None, "the limit is 1"),
    ],
)
def test_bad_settings_are_refused_with_their_cure(spark, monkeypatch, overrides, traits, message):
    monkeypatch.setattr(limits, "LEVEL_RESULTS", 1)
    with pytest.raises(api.InputError, match=message):
        api.estimate(
            spark,
            FORMAT_1 / "experiment",
            FORMAT_1 / "responses.csv",
            traits=traits and spark.sql(traits),
            overrides=overrides,
        )


@pytest.mark.parametrize("cell", ["1.000", "1\xa0234,5", "#DIV/0!"])
def test_a_broken_number_is_refused_and_does_not_turn_its_segment_into_text(spark, tmp_path, cell):
    (tmp_path / "traits.csv").write_text(f"member;spend\n0;0,25\n1;3,5\n2;17\n3;{cell}\n", encoding="utf-8")
    options = {"traits": tmp_path / "traits.csv", "overrides": ['estimate.segments=["spend"]']}
    with pytest.raises(api.InputError, match='"spend" is not a finite number'):
        api.estimate(spark, FORMAT_1 / "experiment", FORMAT_1 / "responses.csv", **options)
