"""The Spark jobs and the simulation's in-memory trial, pinned to each other for every kind of design."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xxhash

from oasis_spark import api
from oasis_spark.inference.feedback import direction_count
from oasis_spark.inference.readout import read_out
from oasis_spark.simulation.graphs import planted
from oasis_spark.simulation.network import from_pairs
from oasis_spark.simulation.observation import observe, reduce_members
from oasis_spark.simulation.trial import design_in_memory
from oasis_spark.simulation.worlds import rehearsal_worlds
from tests.estimation.reference import dose_means, member_doses
from tests.support import by_estimator, cells_of, codes, config, edge_frame, spark_hash, uneven_network

BASE = ("edges.strength=alpha", "solver.method=projection", "estimate.bootstrap=100")


def both_ways(spark, network, settings):
    """One experiment with the same groups, buckets and responses, which must give the same design and readout."""
    world, rng = rehearsal_worlds(network, ["hidden_quality"])[0], np.random.default_rng(0)
    network, number = world.network, np.arange(network.members)
    ids = names = number.astype(str)
    if network.side is not None:  # each side counts from 0, so that the two share ids
        ids = (number - network.side * np.argmax(network.side)).astype(str)
        names = np.char.add(np.where(network.side, "c:", "p:"), ids)
    roster = pd.DataFrame({"member": names})
    if network.cluster is not None:
        roster["cluster"] = network.cluster.astype(str)
    edges = edge_frame(network).assign(producer=ids[network.producer], consumer=ids[network.consumer])
    design = api.design(spark, spark.createDataFrame(edges), settings, members=spark.createDataFrame(roster))
    groups, served = design.members.toPandas(), design.edges.toPandas()

    cell = cells_of(groups.set_index("member").loc[names].set_axis(number), settings, network.members)
    draws = [xxhash.xxh64_intdigest(f"jitter:test:{name}".encode(), 42) >> 11 for name in names]
    trial = design_in_memory(
        network, cell, settings, (settings.compensation.jitter or 0) * (np.array(draws) / 2**52 - 1)
    )
    compared = served.merge(edges.assign(in_memory=trial.served))
    assert len(compared) == len(served) and design.manifest["counts"]["boosts"]
    np.testing.assert_allclose(compared.p, compared.in_memory, atol=1e-9)

    direction = spark_hash(ids, "direction", direction_count(len(settings.arms)))
    members = observe(trial, world, rng.normal(size=len(number)), rng, not settings.pilot, direction=direction)
    members = replace(members, bucket=spark_hash(roster.get("cluster", names), "bucket 0", 512)[cell >= 0])
    responses = pd.DataFrame({"member": names[cell >= 0], "response": members.values[:, 0]})
    feedback = edges[["producer", "consumer"]].assign(feedback=world.feedback(np.arange(len(edges)), trial.served, rng))
    tables = {"responses": spark.createDataFrame(responses), "feedback": spark.createDataFrame(feedback)}
    result = api.estimate(spark, design, **tables)

    readout = read_out(*reduce_members(members, network, settings))
    pd.testing.assert_frame_equal(result.effects.toPandas(), pd.DataFrame(readout.effects), rtol=1e-5, atol=1e-7)
    if not settings.pilot:
        [fits] = readout.fits.values()
        share = result.diagnostics["feedback_curve"]["share_of_variance"]
        assert readout.headline == "dose" and share == pytest.approx(fits["dose"].curve_share, rel=1e-4)
    doses = member_doses(groups, [(served, 1)], settings.arm_names) if not settings.pilot else None
    y = responses.set_index("member").response
    return SimpleNamespace(design=design, trial=trial, tables=tables, result=result, doses=doses, y=y)


@pytest.mark.smoke
def test_three_arms(spark):
    both = both_ways(spark, uneven_network(4000, 2), config(*BASE, arms=3))
    assert "aim" not in both.design.producers.columns and "<table>" in both.result._repr_html_()


def test_a_jittered_design_is_steered_to_its_aims_and_read_out_at_its_targets(spark):
    both = both_ways(spark, uneven_network(4000, 2, arms=2), config(*BASE, "compensation.jitter=0.3"))
    design, trial = both.design, both.trial
    network, producers = trial.network, design.producers.toPandas()
    member = producers.member.astype(int)
    targets = np.array([network.by_producer(network.strength * p) for p in network.p])[trial.arm[member], member]
    steerable = network.by_producer(1.0 * (trial.cell[network.consumer] == -1))[member] > 0
    np.testing.assert_allclose(producers.target, targets, atol=1e-9)
    np.testing.assert_allclose(producers.aim, targets * (1 + trial.jitter[member] * steerable), atol=1e-9)
    assert design.manifest["solver"]["objective"] == pytest.approx(((producers.aim - producers.served) ** 2).sum())
    assert "up to 30.0%" in design._repr_html_()

    fewer = api.estimate(spark, design, **both.tables, overrides=["estimate.curve_edges=1000"])
    edges = max(design.manifest["counts"]["arm_edges"].values())
    assert fewer.diagnostics["feedback_curve"]["share_of_edges"] == pytest.approx(1000 / edges)


def test_pilot_targets(spark):
    result = both_ways(spark, uneven_network(2000, 2, arms=2), config(*BASE, "compensation.targets=pilot")).result
    assert result.diagnostics["headline"] == "importance"
    assert {"pilot_targets", "population_after_pilot"} <= set(codes(result.diagnostics))


def test_a_hybrid_design(spark):
    both = both_ways(spark, planted(160, 25, 12, 0.4, 0), config(*BASE))
    groups = both.design.members.where("arm is not null").toPandas()
    assert groups.groupby("cluster")[["group", "arm"]].nunique().max().tolist() == [1, 1]
    assert "few_clusters" in codes(both.result.diagnostics)

    row = by_estimator(api.estimate(spark, both.design, both.tables["responses"])).loc["response", "a1", "dose"]
    assert [row.control_mean, row.arm_mean] == pytest.approx(dose_means(both.doses, both.y)[0].tolist())


def test_a_bipartite_graph_with_metrics_on_either_side_and_on_both(spark):
    one_sided, rng = uneven_network(3000, 2, arms=2), np.random.default_rng(0)
    network = from_pairs(5000, one_sided.producer, 3000 + one_sided.consumer % 2000)
    scores = rng.lognormal(size=len(network.producer))
    network = network.scored(scores, scores / np.sqrt(network.producer_degree[network.producer]))
    network = replace(network, side=(np.arange(5000) >= 3000).astype(int))
    both = both_ways(spark, network, config(*BASE, "edges.bipartite=true"))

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
