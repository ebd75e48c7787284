"""Moderators, kinds of feedback and newcomers on Spark: pinned to the readout in memory, and used as a user would."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from oasis_spark import api
from oasis_spark.runtime.shards import gathering
from oasis_spark.simulation.reading import prepare
from oasis_spark.simulation.repeats import living_worlds
from oasis_spark.simulation.trials import Reading, Trial, play_experiment
from oasis_spark.simulation.worlds.graph import heavy_tailed, planted
from tests.boosts.readout.test_matches_simulation import BASE, STEERED, designed_both_ways, two_sided
from tests.support import FORMAT_1, by_estimator, codes, config, edge_frame, uneven_graph, uniform_hash, unlabelled

EVERYTHING = ('feedback.values=["likes", "views"]', 'estimate.moderators=["spec", "age"]', "estimate.newcomers=true")

SAME_ON_THE_LOG = 'accept=["arms_identical"]'  # in a world whose treatment favours only newcomers


@pytest.mark.parametrize(
    ("graph", "settings"),
    [
        (lambda: uneven_graph(4000, 2), config(*BASE, *STEERED, SAME_ON_THE_LOG, arms=3)),
        pytest.param(
            two_sided,
            config(*BASE, *STEERED, "edges.bipartite=true", "compensation.targets=pooled"),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            lambda: planted(400, 10, 12, 0.4, 0), config(*BASE, *STEERED, SAME_ON_THE_LOG), marks=pytest.mark.slow
        ),
    ],
    ids=["three arms", "a bipartite pilot", "clusters"],
)
def test_spark_and_memory_agree(spark, monkeypatch, tmp_path, graph, settings):
    monkeypatch.setattr(gathering, "SHARD_BYTES", 1_500_000)
    [world], rng = living_worlds(graph(), ["newcomers"], 0.5), np.random.default_rng(0)
    size = world.log.members
    spec = rng.choice(["free", "paid", None], size, p=[0.6, 0.3, 0.1])
    age = np.where(rng.random(size) < 0.1, np.nan, rng.lognormal(size=size))
    paid = pd.Series(spec).map({"free": 0.0, "paid": 1.0}).to_numpy(float)
    world, both = replace(world, moderators={"spec": paid, "age": age}), designed_both_ways(spark, world.log, settings)
    [seen] = play_experiment(world, both.trial, [Reading(True, True, True)], rng, settings.pilot)
    (new, values), delivered = seen.newcomers, seen.delivered
    members = replace(seen.members, bucket=both.bucket[seen.analysed], values=seen.members.values[:, :1])
    ready = prepare(replace(seen, members=members, bucket=both.bucket, newcomers=(new, values[:, :1])), settings, True)
    expected = ready.read_out()

    # The design was given every member, so the population says whom it stands for.
    population = pd.DataFrame({"member": both.names})
    if world.log.cluster is not None:
        population["cluster"] = world.log.cluster.astype(str)
    population[world.known].to_parquet(tmp_path / "known.parquet")
    names, y = np.r_[both.names[seen.analysed], both.names[new]], np.r_[members.values[:, 0], values[:, 0]]
    ends = {"producer": both.ids[delivered.producer], "consumer": both.ids[delivered.consumer]}
    tables = {
        "responses": pd.DataFrame({"member": names, "response": y}),
        "feedback": pd.DataFrame(ends | {"likes": delivered.feedback, "views": delivered.other_kinds[0]}),
        "traits": pd.DataFrame({"member": both.names, "spec": spec, "age": age}),
    }
    result = api.estimate(
        spark,
        both.design,
        **{name: spark.createDataFrame(table) for name, table in tables.items()},
        overrides=[*EVERYTHING, f"estimate.population={tmp_path / 'known.parquet'}"],
    )
    found = result.effects.toPandas()
    pd.testing.assert_frame_equal(
        unlabelled(found), unlabelled(pd.DataFrame(expected.effects)).assign(metric="response"), rtol=1e-5, atol=1e-7
    )
    parts = result.segments.toPandas().query("headline").groupby("level")
    for level, part in expected.parts.items():
        rows = [(row.effect, row.std_error) for row in part.effects if row.headline]
        np.testing.assert_allclose(parts.get_group(level)[["effect", "std_error"]], rows, rtol=1e-5)
    assert result.diagnostics["newcomers"] == len(new)
    assert result.diagnostics["counts"]["rows_outside_arms"] == 0
    assert [each["moderator"] for each in result.diagnostics["response"]["slopes"]][-2:] == ["spec = paid", "age"]


@pytest.fixture(scope="module")
def arrivals(spark, tmp_path_factory):
    """Two runs, whose log lacks the newcomers, and the files of an experiment that is served from them."""
    folder, settings = (
        tmp_path_factory.mktemp("arrivals"),
        config(*BASE, *STEERED, "compensation.jitter=0.6", SAME_ON_THE_LOG, share=0.15),
    )
    [world], rng = living_worlds(heavy_tailed(20_000, 12, 0), ["newcomers"], 1 / 3), np.random.default_rng(0)
    log, edges = world.log, spark.createDataFrame(edge_frame(world.log))
    for day in ("2026-03-02", "2026-03-05"):
        design = api.design(spark, edges, settings, as_of=day, out=folder / "experiment")
    u = uniform_hash("test", range(log.members))
    cell = np.where(u < 0.6, u // 0.15, np.where(u < 0.8, -2, -1)).astype(int)
    served = edge_frame(log).astype({"producer": str, "consumer": str}).merge(design.edges.toPandas(), how="left")
    factors, by_producer = np.ones(log.members), design.producer_boosts.toPandas()
    factors[by_producer.producer.astype(int)] = by_producer.boost
    by_pair = served.merge(design.boosts.toPandas(), how="left").boost.fillna(1).to_numpy()
    trial = Trial(log, cell, served.p.fillna(served.s0).to_numpy(), by_pair, producer_boosts=factors)
    [seen] = play_experiment(world, trial, [Reading(newcomers=True)], rng, False)

    days, delivered = ["2026-03-03", "2026-03-06"], seen.delivered
    ids, urge = np.r_[np.flatnonzero(seen.analysed), seen.newcomers[0]], np.r_[seen.members.values, seen.newcomers[1]]
    pd.concat(pd.DataFrame({"member": ids, "day": day, "urge": urge[:, 0] / 2}) for day in days).to_csv(
        folder / "responses.csv", index=False
    )
    likes = pd.DataFrame({"producer": delivered.producer, "consumer": delivered.consumer})
    likes = likes.loc[likes.index.repeat(delivered.feedback.astype(int))]
    likes.assign(day=rng.choice(days, len(likes))).to_csv(folder / "likes.csv", index=False)
    files = {"--design": "experiment", "--responses": "responses.csv", "--feedback": "likes.csv"}
    options = ["feedback.values=[]", 'decision.goals=["urge"]', "responses.time=day", "feedback.time=day"]
    return world, [*(f"{flag}={folder / name}" for flag, name in files.items()), *(f"--set={each}" for each in options)]


def test_a_ranker_that_helps_newcomers_who_are_left_out_is_not_rejected(arrivals, oasis, tmp_path):
    status, out, err = oasis(
        "estimate", *arrivals[1], "--set=estimate.timeline=false", "--set=estimate.newcomers=false", "--out", tmp_path
    )
    assert status == 0, err
    [arm] = json.loads((tmp_path / "decision.json").read_text())["arms"]
    assert arm["verdict"] == "invalid"
    assert "Producers whom the first run did not know are left out" in " ".join(out.split())
    diagnostics = json.loads((tmp_path / "diagnostics.json").read_text())
    assert "new_producers" in codes(diagnostics)
    shares = diagnostics["new_producers"]["feedback_shares"]
    assert shares["a1"] > 1.5 * shares["a0"]


@pytest.mark.slow
def test_counted_newcomers_get_their_own_effect_and_join_the_headline(arrivals, oasis, tmp_path):
    world, arguments = arrivals
    status, _, err = oasis("estimate", *arguments, "--out", tmp_path)
    assert status == 0, err
    rows = pd.read_csv(tmp_path / "segments.csv").query("headline").set_index("level")
    rows.loc["all"] = pd.read_csv(tmp_path / "effects.csv").query("headline").iloc[0]
    effects = np.diff(world.launches[..., 0].mean(axis=0), axis=0)[0]
    for level, who in (("newcomers", ~world.known), ("others", world.known), ("all", world.exists)):
        assert rows.effect[level] == pytest.approx(effects[who].mean(), abs=3 * rows.std_error[level]), level
    assert rows.ci_high["others"] < 0
    assert "new_producers" not in codes(json.loads((tmp_path / "diagnostics.json").read_text()))
    timeline = pd.read_csv(tmp_path / "timeline.csv").query("headline")
    assert timeline.effect.iloc[-1] == rows.effect["all"]
    assert timeline.control_mean.iloc[0] == pytest.approx(rows.control_mean["all"] / 2, rel=0.02)
    assert "Who answers to feedback" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("setting", "with_traits", "message"),
    [
        ('estimate.moderators=["keenness"]', False, 'estimate.moderators has "keenness", and there is no --traits'),
        ('estimate.moderators=["keeness"]', True, "keenness.*Correct estimate.moderators"),
        ('feedback.values=["likes", "viewz"]', False, "viewz.*feedback.values"),
        ('feedback.values=["likes", "views"]', False, 'column "views" is negative'),
    ],
)
def test_a_wrong_moderator_or_kind_is_refused_by_name(spark, setting, with_traits, message):
    traits = spark.sql("select '1' member, 0.5 keenness") if with_traits else None
    feedback = spark.sql("select '1' producer, '2' consumer, 1 feedback, 1 likes, -1 views")
    inputs = FORMAT_1 / "experiment", FORMAT_1 / "responses.csv"
    with pytest.raises(api.InputError, match=message):
        api.estimate(spark, *inputs, feedback=feedback, traits=traits, overrides=[setting])


def test_a_constant_moderator_and_no_newcomer_change_nothing(spark):
    inputs = FORMAT_1 / "experiment", FORMAT_1 / "responses.csv"
    traits = spark.sql("select cast(id as string) member, 'same' kind from range(120)")
    overrides = ['estimate.moderators=["kind", "producer_size"]', "estimate.newcomers=true"]
    plain, other = api.estimate(spark, *inputs), api.estimate(spark, *inputs, traits=traits, overrides=overrides)
    pd.testing.assert_frame_equal(by_estimator(plain), by_estimator(other))
    assert "traits_unused" in codes(other.diagnostics)
    assert other.diagnostics["newcomers"] == 0


def test_newcomers_whom_one_table_leaves_out_are_not_taken_for_zeros(spark):
    known = pd.read_csv(FORMAT_1 / "edges.csv")[["producer", "consumer"]].assign(feedback=1)
    responses, new = pd.read_csv(FORMAT_1 / "responses.csv")[["member", "y"]], 1000 + np.arange(300)

    def estimate(responses, feedback):
        tables = {"responses": spark.createDataFrame(responses), "feedback": spark.createDataFrame(feedback)}
        return api.estimate(spark, FORMAT_1 / "experiment", **tables, overrides=["estimate.newcomers=true"])

    result = estimate(pd.concat([responses, pd.DataFrame({"member": new, "y": 1.0})]), known)
    assert "new_producers" in codes(result.diagnostics)
    with pytest.raises(api.InputError, match=r"has no row for any of the \d+ newcomers"):
        estimate(responses, pd.concat([known, pd.DataFrame({"producer": new, "consumer": 1, "feedback": 1})]))
