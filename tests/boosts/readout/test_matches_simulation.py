"""The Spark jobs and the simulation's in-memory trial, pinned to each other for every kind of design."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from oasis_spark import api
from oasis_spark.boosts.kind import ESTIMATORS
from oasis_spark.boosts.stats.curve import direction_count
from oasis_spark.boosts.stats.received import Audience
from oasis_spark.readout import analysis, budget, segments
from oasis_spark.runtime.shards import gathering
from oasis_spark.simulation import reading
from oasis_spark.simulation.reading import prepare, read_out_and_check
from oasis_spark.simulation.trials import design_in_memory, observe, play
from oasis_spark.simulation.worlds.graph import from_pairs, heavy_tailed, planted
from oasis_spark.simulation.worlds.moving import feed_worlds
from oasis_spark.simulation.worlds.still import rehearsal_worlds
from oasis_spark.stats.sums import size_in_bytes
from tests.boosts.stats.reference.dose_logged import dose_means, member_doses
from tests.support import (
    by_estimator,
    cells_of,
    codes,
    config,
    edge_frame,
    spark_hash,
    uneven_graph,
    uniform_hash,
    unlabelled,
)

STEERED = ("compensation.new_edges=true", "compensation.jitter=0.3")
BASE = ("edges.strength=alpha", "solver.method=projection", "estimate.bootstrap=100")


def designed_both_ways(spark, graph, settings, groups_given=False):
    """The same groups and jitter, which must give the same design."""
    number = np.arange(graph.members)
    ids = names = number.astype(str)
    if graph.side is not None:  # each side counts from 0, so that the two share ids
        ids = (number - graph.side * np.argmax(graph.side)).astype(str)
        names = np.char.add(np.where(graph.side, "c:", "p:"), ids)
    roster = pd.DataFrame({"member": names})
    if graph.cluster is not None:
        roster["cluster"] = graph.cluster.astype(str)
    edges = edge_frame(graph).assign(producer=ids[graph.producer], consumer=ids[graph.consumer])
    members = spark.createDataFrame(roster)
    if groups_given:
        members = api.assign(spark, members, settings)
    design = api.design(spark, spark.createDataFrame(edges), settings, members=members)
    groups, served = design.members.toPandas(), design.edges.toPandas()

    units = roster.get("cluster", names)
    cell = cells_of(groups.set_index("member").loc[names].set_axis(number), settings, graph.members)
    cell[
        uniform_hash("test", units) >= 1 - settings.pool_width
    ] = -1  # a run lists only the pool's compensating members
    jitter = (settings.compensation.jitter or 0) * (2 * uniform_hash("jitter:test", names) - 1)
    trial = design_in_memory(graph, cell, settings, jitter)
    compared = served.merge(edges.assign(in_memory=trial.served))
    assert len(compared) == len(served)
    assert design.manifest["counts"]["boosts"]
    np.testing.assert_allclose(compared.p, compared.in_memory, atol=1e-9)
    bucket = spark_hash(units, "bucket 0", 512)
    return SimpleNamespace(
        design=design, trial=trial, ids=ids, names=names, bucket=bucket, groups=groups, served=served
    )


def exported(spark, both, seen):
    inside, delivered = both.trial.cell >= 0, seen.delivered
    responses = pd.DataFrame({"member": both.names[inside], "response": seen.members.values[:, 0]})
    ends = {"producer": both.ids[delivered.producer], "consumer": both.ids[delivered.consumer]}
    both.y = responses.set_index("member").response
    feedback = pd.DataFrame(ends | {"feedback": delivered.feedback})
    return {"responses": spark.createDataFrame(responses), "feedback": spark.createDataFrame(feedback)}


def read_out_both_ways(spark, both, seen, settings, new_edges):
    """The same buckets, feedback and responses, which must give the same readout."""
    members = replace(seen.members, bucket=both.bucket[both.trial.cell >= 0], values=seen.members.values[:, :1])
    seen = replace(seen, members=members, bucket=both.bucket)
    both.tables = exported(spark, both, seen)
    both.result = api.estimate(spark, both.design, **both.tables)
    checked = read_out_and_check(prepare(seen, settings, new_edges), ESTIMATORS)
    readout, withheld = checked.readout, both.result.diagnostics["withheld"].get("response", [])
    assert set(withheld) - {"population_after_pilot"} == set(checked.withheld("0"))
    expected = pd.DataFrame(readout.effects).assign(
        metric="response", headline=lambda rows: rows.headline & (not withheld)
    )
    pd.testing.assert_frame_equal(
        unlabelled(both.result.effects.toPandas()), unlabelled(expected), rtol=1e-5, atol=1e-7
    )
    assert readout.headline == "dose"
    return readout


def both_ways(spark, graph, settings):
    """In a world that stands still."""
    world, rng = rehearsal_worlds(graph, ["hidden_quality"])[0], np.random.default_rng(0)
    both = designed_both_ways(spark, world.graph, settings)
    direction = spark_hash(both.ids, "direction", direction_count(len(settings.arms)))
    seen = observe(both.trial, world, rng.normal(size=graph.members), rng, not settings.pilot, direction=direction)
    [fits] = read_out_both_ways(spark, both, seen, settings, new_edges=False).fits.values()
    diagnostics = both.result.diagnostics
    assert diagnostics["feedback_curve"]["share_of_variance"] == pytest.approx(fits["dose"].curve_share, rel=1e-4)
    assert diagnostics["new_edges"] == {"share": 0, "share_in_no_run": 0, "observed": settings.pilot}
    assert not {"new_edges", "boosts_not_served"} & set(codes(diagnostics))
    both.doses = member_doses(both.groups, [(both.served, 1)], settings.arm_names) if not settings.pilot else None
    return both


def moving_both_ways(spark, graph, settings):
    """In a sorted feed, served from the design's two tables of factors."""
    [world], rng = feed_worlds(graph, ["moving"], 0.5), np.random.default_rng(0)
    feed, both = world.feed, designed_both_ways(spark, world.feed.log, settings)
    pairs = pd.DataFrame({"producer": both.ids[feed.live.producer], "consumer": both.ids[feed.live.consumer]})
    factors = pairs.merge(both.design.boosts.toPandas(), how="left").boost
    if settings.compensation.new_edges:
        factors = factors.fillna(pairs.merge(both.design.producer_boosts.toPandas(), how="left").boost)
    factors, in_pool = factors.fillna(1).to_numpy(), both.trial.cell[feed.live.consumer] == -1
    np.testing.assert_allclose(factors[in_pool], both.trial.factors(feed.live, feed.logged)[in_pool], atol=1e-6)

    def played(factors):
        return play(both.trial, world, factors, rng.normal(size=graph.members), rng, settings.pilot)

    seen = played(factors)
    read_out_both_ways(spark, both, seen, settings, new_edges=True)
    keys = seen.delivered.consumer * graph.members + seen.delivered.producer
    new_share = np.average(~np.isin(keys, feed.log.keys), weights=seen.delivered.feedback)
    assert both.result.diagnostics["new_edges"]["share"] == pytest.approx(new_share)
    assert "boosts_not_served" not in codes(both.result.diagnostics)
    both.seen = seen
    both.ignoring_the_boosts = lambda: exported(spark, both, played(np.ones(len(factors))))
    return both


def two_sided():
    one_sided, rng = uneven_graph(3000, 2, arms=2), np.random.default_rng(0)
    graph = from_pairs(5000, one_sided.producer, 3000 + one_sided.consumer % 2000)
    scores = rng.lognormal(size=len(graph.producer))
    graph = graph.scored(scores, scores / np.sqrt(graph.producer_degree[graph.producer]))
    return replace(graph, side=(np.arange(5000) >= 3000).astype(int))


@pytest.mark.smoke
def test_three_arms(spark):
    both = both_ways(spark, uneven_graph(4000, 2), config(*BASE, arms=3))
    assert "aim" not in both.design.producers.columns
    assert "<table>" in both.result._repr_html_()


def test_a_jittered_design_is_steered_to_its_aims_and_read_out_at_its_targets(spark):
    both = both_ways(spark, uneven_graph(4000, 2, arms=2), config(*BASE, "compensation.jitter=0.3"))
    design, trial = both.design, both.trial
    graph, producers = trial.graph, design.producers.toPandas()
    member = producers.member.astype(int)
    targets = np.array([graph.by_producer(graph.strength * p) for p in graph.p])[trial.arm[member], member]
    steerable = graph.by_producer(1.0 * (trial.cell[graph.consumer] == -1))[member] > 0
    np.testing.assert_allclose(producers.target, targets, atol=1e-9)
    np.testing.assert_allclose(producers.aim, targets * (1 + trial.jitter[member] * steerable), atol=1e-9)
    assert design.manifest["solver"]["objective"] == pytest.approx(((producers.aim - producers.served) ** 2).sum())
    assert "up to 30.0%" in design._repr_html_()

    fewer = api.estimate(spark, design, **both.tables, overrides=["estimate.curve_edges=1000"])
    edges = max(design.manifest["counts"]["arm_edges"].values())
    assert fewer.diagnostics["feedback_curve"]["share_of_edges"] == pytest.approx(1000 / edges)


def test_pilot_targets(spark):
    both = both_ways(spark, uneven_graph(2000, 2, arms=2), config(*BASE, "compensation.targets=pilot"))
    assert {"pilot_targets", "population_after_pilot"} <= set(codes(both.result.diagnostics))

    without_feedback = api.estimate(spark, both.design, both.tables["responses"])
    assert without_feedback.diagnostics["headline"] == "importance"
    assert "pilot_targets" in str(without_feedback.diagnostics["withheld"])
    assert without_feedback.effects.where("headline").isEmpty()


def test_a_hybrid_design(spark):
    both = both_ways(spark, planted(160, 25, 12, 0.4, 0), config(*BASE))
    groups = both.design.members.where("arm is not null").toPandas()
    assert groups.groupby("cluster")[["group", "arm"]].nunique().max().tolist() == [1, 1]
    diagnostics = both.result.diagnostics
    assert "few_clusters" in codes(diagnostics)
    assert "response_ratio_mismatch" not in codes(diagnostics)
    assert diagnostics["sample_ratio"]["observed"] == groups.groupby(["arm", "group"]).cluster.nunique().tolist()
    lost = groups.member[(groups.arm == "a1") & (groups.member.astype(int) % 3 == 0)]
    short = spark.createDataFrame(both.y.drop(lost).reset_index())
    assert "group_lacks_rows" in codes(api.estimate(spark, both.design, short).diagnostics)
    with pytest.raises(api.InputError, match="shares no id"):
        api.estimate(spark, both.design, spark.sql("select 'x' member, 1 response"))

    traits = spark.createDataFrame(
        groups[["member"]].assign(half=np.where(groups.member.astype(int) % 2, "odd", "even"))
    )
    result = api.estimate(
        spark, both.design, both.tables["responses"], traits=traits, overrides=['estimate.segments=["half"]']
    )
    # Each half has hundreds of measured members, and too few clusters.
    assert [(level["level"], level["read_out"]) for level in result.diagnostics["segments"][0]["levels"]] == [
        ("(other)", False)
    ]
    assert not result.segments.count()
    assert "segment_not_split" in codes(result.diagnostics)
    row = by_estimator(result).loc["response", "a1", "dose"]
    assert [row.control_mean, row.arm_mean] == pytest.approx(dose_means(both.doses, both.y)[0].tolist())


@pytest.mark.slow
def test_a_bipartite_graph_with_metrics_on_either_side_and_on_both(spark):
    both = both_ways(spark, two_sided(), config(*BASE, "edges.bipartite=true"))

    y = both.y
    sells = y.index.str.startswith("p:")
    responses = pd.DataFrame({"sales": y.where(sells), "visits": y.mask(sells), "time": y}).reset_index()
    result = api.estimate(spark, both.design, spark.createDataFrame(responses))
    sales, visits = (dose_means(both.doses.loc[y.index[side]], y)[0] for side in (sells, ~sells))
    expected = {"sales": sales, "visits": visits, "time": sells.mean() * sales + (1 - sells.mean()) * visits}
    rows = by_estimator(result)
    for metric, means in expected.items():
        row = rows.loc[metric, "a1", "dose"]
        assert [row.control_mean, row.arm_mean] == pytest.approx(means.tolist()), metric
    assert rows.effect["visits", "a1", "importance"] == rows.effect["visits", "a1", "unadjusted"]
    assert "empty_cells" not in codes(result.diagnostics)


@pytest.mark.smoke
def test_a_moving_feed_with_three_arms_over_several_tasks(spark, monkeypatch):
    monkeypatch.setattr(gathering, "SHARD_BYTES", 400_000)
    monkeypatch.setattr("oasis_spark.readout.budget.PASS_BYTES", 8_000_000)
    foreseen, real = [], []
    monkeypatch.setattr(budget, "size_in_bytes", lambda sums: foreseen.append(size_in_bytes(sums)) or foreseen[-1])
    monkeypatch.setattr(analysis, "size_in_bytes", lambda sums: real.append(size_in_bytes(sums)) or real[-1])
    both = moving_both_ways(spark, uneven_graph(4000, 2), config(*BASE, *STEERED, arms=3))
    assert real[0] == foreseen[-1]
    assert "new_edges" not in codes(both.result.diagnostics)


@pytest.mark.smoke
def test_segments_of_a_moving_feed_over_several_tasks(spark, monkeypatch):
    monkeypatch.setattr(gathering, "SHARD_BYTES", 800_000)
    monkeypatch.setattr(segments, "_LEVELS_IN_A_TASK", 3)
    settings = config(*BASE, *STEERED)
    both = moving_both_ways(spark, uneven_graph(4000, 2, arms=2), settings)
    levels = {"kind": np.arange(4000) % 3, "large": 1 * (both.trial.graph.producer_degree > 8)}
    traits = spark.createDataFrame(pd.DataFrame({"member": both.names, **levels}))
    result = api.estimate(
        spark, both.design, **both.tables, traits=traits, overrides=['estimate.segments=["kind", "large"]']
    )

    inside, members = both.trial.cell >= 0, both.seen.members
    seen = replace(
        both.seen,
        members=replace(members, bucket=both.bucket[inside], values=members.values[:, :1]),
        bucket=both.bucket,
    )
    rows, summaries = reading.analyse_segments(seen, settings, levels, new_edges=True)
    expected = pd.DataFrame(rows).assign(metric="response")
    pd.testing.assert_frame_equal(unlabelled(result.segments.toPandas()), unlabelled(expected), rtol=1e-5, atol=1e-7)
    found = [each["differences"][0]["p_value"] for each in result.diagnostics["segments"]]
    assert found == pytest.approx([each.differences[0].p_value for each in summaries], rel=1e-4)


def test_a_moving_bipartite_feed_with_pooled_pilot_scores(spark):
    settings = config(*BASE, *STEERED, "edges.bipartite=true", "compensation.targets=pooled", "risk.new_edge_cap=2")
    both = moving_both_ways(spark, two_sided(), settings)
    factors, groups = both.design.producer_boosts.toPandas(), both.groups
    sellers = groups[(groups.group == "measured") & groups.member.str.startswith("p:")]
    assert sorted("p:" + factors.producer) == sorted(sellers.member)
    assert (sellers.producer_degree == 0).any()
    assert (factors.boost.min(), factors.boost.max()) == (0.5, 2)
    assert "knows only each producer's size" in " ".join(both.result._summary.details)

    by_size = api.estimate(spark, both.design, **both.tables, overrides=['estimate.segments=["producer_size"]'])
    [bands] = by_size.diagnostics["segments"]
    assert sum(level["members"] for level in bands["levels"]) == groups.arm[groups.member.str.startswith("p:")].count()
    assert by_size.segments.where("estimator = 'dose' and std_error > 0").count() == len(bands["levels"]) > 1
    assert "size_after_pilot" in codes(by_size.diagnostics)


@pytest.mark.slow
def test_a_moving_feed_in_a_hybrid_design(spark):
    moving_both_ways(spark, planted(160, 25, 12, 0.4, 0), config(*BASE, *STEERED))


def test_a_moving_feed_under_settings_that_steer_no_new_edge_and_a_ranker_that_ignores_the_boosts(spark):
    both = moving_both_ways(spark, heavy_tailed(12_000, 15, 2), config(*BASE))
    diagnostics = both.result.diagnostics
    assert both.design.producer_boosts is None
    assert "new_edges" in codes(diagnostics)
    assert not diagnostics["untrusted"]
    assert "is correction" in both.result._repr_html_()
    ignored = api.estimate(spark, both.design, **both.ignoring_the_boosts(), overrides=['decision.goals=["response"]'])
    assert "boosts_not_served" in codes(ignored.diagnostics)
    assert ignored.decision["arms"][0]["verdict"] == "invalid"


@pytest.mark.slow
def test_a_moving_feed_whose_groups_came_from_a_table(spark, monkeypatch):
    """Only the arms' own consumers speak for them, and their shares are those of the log's edges."""
    settings, rng = config(*BASE, *STEERED), np.random.default_rng(0)
    [world] = feed_worlds(heavy_tailed(3000, 15, 0), ["moving"], 0.5)
    log, both = world.feed.log, designed_both_ways(spark, world.feed.log, settings, groups_given=True)
    trial = both.trial
    seen = play(trial, world, trial.factors(world.feed.live, world.feed.logged), rng.normal(size=3000), rng, False)
    seen = replace(seen, trial=replace(trial, cell=trial.cell.clip(-1)))
    edges, counted = log.by_consumer(1.0 * (trial.cell[log.producer] >= 0)), Audience.counted
    monkeypatch.setattr(reading, "Audience", SimpleNamespace(counted=lambda b, c, _, arms: counted(b, c, edges, arms)))
    read_out_both_ways(spark, both, seen, settings, new_edges=True)
