"""Factors for pairs that the log lacks, and pooled targets, against the manual's equations worked out in pandas."""

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

from oasis_spark import api
from oasis_spark.boosts.design.audit import promises_of, require_promises_kept
from oasis_spark.boosts.design.audit_tasks import inspect
from oasis_spark.boosts.solver.loop import Outcome
from oasis_spark.runtime.memory import collect as as_arrow
from tests.support import TABLES, codes, collect, config, edge_frame, serving_example, uneven_graph, uniform_hash

MEMBERS = 1200  # of whom the last 200 have no edge
SETTINGS = config(
    *("edges.strength=alpha", "solver.method=projection", "risk.r_min=0.3", "risk.new_edge_cap=4"),
    *("compensation.new_edges=true", "compensation.jitter=0.2", "compensation.targets=pooled"),
    "output.catalog=default.moving",
)


@pytest.fixture(scope="module")
def rows():
    return edge_frame(uneven_graph(1000, 4, arms=2)).astype({"producer": str, "consumer": str})


@pytest.fixture(scope="module")
def design(spark, rows, tmp_path_factory):
    members, out = spark.range(MEMBERS).toDF("member"), tmp_path_factory.mktemp("moving")
    return api.design(spark, spark.createDataFrame(rows), SETTINGS, members=members, as_of="2026-03-02", out=out)


def test_pooled_targets_and_the_factors_follow_their_equations(design, rows):
    members = collect(design)["members"]
    treated, u = members.arm == "a1", pd.Series(uniform_hash("test", members.index), members.index)
    shares = np.array([1 - treated.mean(), treated.mean()])
    served_treatment = treated[rows.consumer].to_numpy()
    readings = pd.DataFrame({0: rows.s0 * ~served_treatment, 1: rows.s1 * served_treatment}).mul(rows.alpha, axis=0)
    readings = (readings.groupby(rows.producer).sum() / shares).reindex(members.index[members.arm.notna()]).fillna(0)
    degree = members.producer_degree[readings.index]
    by_class = readings.groupby(np.floor(np.log2(degree.clip(lower=1)))).transform("sum")
    ratios = by_class.div(by_class[0], axis=0)
    weight = degree * shares.min() / (degree * shares.min() + 20)
    pooled = readings.mul(weight, axis=0) + ratios.mul((1 - weight) * (readings @ shares) / (ratios @ shares), axis=0)

    producers = collect(design)["producers"]
    np.testing.assert_allclose(producers.target, pooled[1].where(treated, pooled[0])[producers.index], atol=1e-9)
    rho, pool = (pooled[1] / pooled[0]).fillna(ratios[1])[producers.index], (u >= 0.7).mean()
    steered = 1 + (rho - 1) * np.where(treated[rho.index], shares[0], -shares[1]) / pool
    expected = steered.clip(0.3, 4) * (1 + 0.2 / pool) ** (2 * uniform_hash("jitter:test", rho.index) - 1)
    factors = design.producer_boosts.toPandas().set_index("producer").boost.sort_index()
    np.testing.assert_allclose(factors, expected.clip(0.3, 4))
    assert (degree[factors.index] == 0).sum() > 20
    assert design.manifest["counts"]["producer_boosts"] == len(factors)


def test_the_serving_example_gives_p_on_logged_pairs_and_the_producers_factor_on_new_ones(design, rows):
    tables, serve = collect(design), serving_example()["serve"]
    factors = tables["boosts"].boost.to_dict(), design.producer_boosts.toPandas().set_index("producer").boost.to_dict()
    loner = next(member for member in factors[1] if int(member) >= 1000)
    for consumer, mine in rows.groupby("consumer"):
        scores = {f"a{k}": dict(zip(mine.producer, mine[f"s{k}"], strict=True)) | {loner: 1.0} for k in (0, 1)}
        served = pd.Series(serve(design.manifest["settings"], consumer, scores, *factors))
        assert served.pop(loner) == (factors[1][loner] if uniform_hash("test", [consumer]) >= 0.7 else 1)
        wanted = tables["edges"].p.reindex([(producer, consumer) for producer in served.index]).to_numpy()
        np.testing.assert_allclose(served / served.sum(), np.where(np.isnan(wanted), mine.s0, wanted), atol=1e-9)


def test_the_audit_catches_each_fault_in_the_factors(design):
    solver = design.manifest["solver"]
    outcome = Outcome("converged", solver["objective_start"], solver["objective"], solver["lower_bound"])
    tables = {name: getattr(design, name) for name in TABLES} | {
        "boosts": design.boosts.where("boost < 2"),
        "producer_boosts": design.producer_boosts.where("boost > 0.5").withColumn("boost", F.col("boost") + 1),
    }
    found = inspect({name: as_arrow(frame) for name, frame in tables.items()}, promises_of(SETTINGS))
    with pytest.raises(api.AuditError, match=r"would take for new.*is missing, repeated.*outside their bounds"):
        require_promises_kept(found, outcome, MEMBERS)


def test_a_run_that_steers_no_new_edge_measures_them_recommends_it_and_empties_the_catalog(spark, design, rows):
    assert spark.table("moving_producer_boosts").count() == design.producer_boosts.count()
    # Each consumer's attention is 30% on a new pair in the last three days. A row outside the window has that pair.
    early = rows.assign(day="2026-02-27")
    new = rows.drop_duplicates("consumer").assign(producer="newcomer", s0=3 / 7)
    log = pd.concat([early, rows.assign(day="2026-03-02"), new.assign(day="2026-03-04"), new.assign(day="2026-02-25")])
    settings = config(
        "edges.time=day",
        "solver.method=projection",
        "output.catalog=default.moving",
        'accept=["window_days_missing", "no_feedback"]',
    )
    folder = design.path.rpartition("/")[0]
    again = api.design(spark, spark.createDataFrame(log), settings, as_of="2026-03-05", out=folder)
    assert again.manifest["new_edges"] == {"share": pytest.approx(0.3), "source": "log"}
    assert "new_edges" in codes(again.manifest)
    assert "30.0% of the exposure" in again._repr_html_()
    assert again.producer_boosts is None
    assert spark.table("moving_producer_boosts").count() == 0

    responses = again.members.selectExpr("member", "hash(member) % 10 y")
    assert "new_edges_unseen" in api.estimate(spark, again, responses).diagnostics["withheld"]["y"]
