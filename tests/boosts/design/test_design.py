import json

import numpy as np
import pandas as pd
import pytest
from chispa import assert_df_equality
from pyspark.sql import functions as F

from oasis_spark import api
from oasis_spark.boosts.design import graph as sharding
from oasis_spark.boosts.design import solve
from oasis_spark.boosts.design.audit import promises_of, require_as_audited, require_promises_kept
from oasis_spark.boosts.design.audit_tasks import inspect
from oasis_spark.boosts.solver.loop import Outcome
from oasis_spark.groups.columns import uniform
from oasis_spark.runtime.memory import collect as as_arrow
from oasis_spark.simulation.trials import design_in_memory
from tests.support import (
    SIX_INPUTS,
    TABLES,
    assert_promises,
    assert_same_design,
    cells_of,
    clarabel_optimum,
    collect,
    config,
    edge_frame,
    spark_conf,
    uneven_graph,
)

OTHERS = {
    ("5", "1"): 0.25,
    ("4", "1"): 0.75,
    ("3", "6"): 0.8,
    ("4", "6"): 0.2,
    ("1", "5"): 1,
    ("1", "2"): 1,
    ("5", "4"): 1,
}


@pytest.mark.parametrize(
    ("s_min", "p", "boosts", "objective"),
    [
        pytest.param(0.2, (0.2, 0.6, 0.2), (2.5, 5), 0, marks=pytest.mark.smoke),
        (0.6, (0.15, 0.55, 0.3), (1.25, 55 / 18), 0.005),
    ],
)
def test_six_members(oasis, tmp_path, s_min, p, boosts, objective):
    status, out, err = oasis(
        "design", *SIX_INPUTS, "--as-of", "2026-03-02", "--set", f"risk.s_min={s_min}", "--out", tmp_path
    )
    assert status == 0, err
    assert "With them, they miss it by" in out
    assert "Warning" not in out
    assert "auditing them" in err
    run, steered = tmp_path / "2026-03-02", [("1", "3"), ("6", "3"), ("2", "3")]
    served, factors = (pd.read_parquet(run / name).set_index(["producer", "consumer"]) for name in ("edges", "boosts"))
    assert served.p.to_dict() == pytest.approx(OTHERS | dict(zip(steered, p, strict=True)), abs=1e-7)
    assert factors.boost.to_dict() == pytest.approx(dict(zip(steered, boosts, strict=False)), abs=1e-6)
    solver = json.loads((run / "manifest.json").read_text())["solver"]
    assert (solver["objective_start"], solver["objective"], solver["status"]) == (
        pytest.approx(0.09),
        pytest.approx(objective, abs=1e-8),
        "converged",
    )
    assert oasis("design", *SIX_INPUTS, "--as-of", "2026-03-02", "--out", tmp_path)[0] == 2


def test_bounds_too_narrow_to_steer_are_warned_of(oasis, tmp_path):
    # Producer 6 is 0.3 short of its target, and may rise only from 0.3 to 0.33.
    status, out, _ = oasis("design", *SIX_INPUTS, "--set", "risk.r_max=1.1", "--out", tmp_path)
    assert status == 0
    assert "Warning (gap_open): The boosts bring producers only 10% of the way" in out


def test_the_hash_gives_the_published_values(spark):
    expected = [
        ("1", 0.822809900677555),
        ("0104257", 0.7637783731891072),
        ("104257", 0.13357815840125753),
        ("zoë", 0.08534298434781051),
    ]
    frame = spark.createDataFrame(expected, "id string, u double")
    assert_df_equality(frame.withColumn("u", uniform("creator-boost", F.col("id"))), frame, ignore_nullable=True)
    settings = config("name=creator-boost")
    groups = [("1", "pool", None), ("0104257", "pool", None), ("104257", "shadow", "a0"), ("zoë", "measured", "a0")]
    wanted = spark.createDataFrame(groups, "member string, group string, arm string")
    assert_df_equality(
        api.assign(spark, frame.toDF("member", "u"), settings), wanted, ignore_row_order=True, ignore_nullable=True
    )


def messy_rows(seed):
    """Repeats, self-loops, scores and strengths of 0, and consumers whose parents are all measured."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"producer": rng.zipf(1.3, 900) % 200, "consumer": rng.integers(200, size=900)})
    for name in ("alpha", "s0", "s1", "s2"):
        rows[name] = rng.lognormal(0, 2, 900) * (rng.random(900) > 0.25)
    return rows


@pytest.mark.parametrize("seed", range(3))
def test_promises_hold_on_random_graphs(spark, seed):
    rng, rows = np.random.default_rng(seed), messy_rows(seed)
    risk = [
        f"risk.s_min={[0, 0.2, 0.9][seed]}",
        f"risk.r_min={rng.random() * (seed > 0)}",
        f"risk.r_max={1 + 20 * rng.random()}",
    ]
    settings = config(
        "edges.strength=alpha",
        f"name=s{seed}",
        f"solver.method={['osqp', 'projection'][seed % 2]}",
        "arms.0.measured=0.3",
        "compensation.rate=0.8",
        *risk,
        arms=3,
        share=0.07,
    )
    design = api.design(spark, spark.createDataFrame(rows), settings)
    assert_promises(rows, collect(design), design.manifest, settings)
    counts, kept = design.manifest["counts"], rows[rows.producer != rows.consumer]
    assert (counts["self_loops"], counts["rows_merged"]) == (
        900 - len(kept),
        kept.duplicated(["producer", "consumer"]).sum(),
    )
    assert counts["even_consumers"]["a1"] == (kept.groupby("consumer").s1.sum() == 0).sum() > 0
    assert counts["boosts"]
    assert counts["unreachable_producers"]


@pytest.fixture(scope="module")
def hard(spark):
    graph, settings = uneven_graph(1500, 0), config("edges.strength=alpha", arms=3)
    return graph, settings, api.design(spark, spark.createDataFrame(edge_frame(graph)), settings)


def assert_optimal(design, graph, settings):
    solver, cell = design.manifest["solver"], cells_of(collect(design)["members"], settings, graph.members)
    optimum = clarabel_optimum(graph, cell, settings.risk)
    assert solver["status"] == "converged"
    assert solver["lower_bound"] <= optimum * (1 + 1e-7)
    assert solver["objective"] <= optimum + 1e-3 * solver["objective_start"]


def test_one_partition_and_eight_reach_clarabels_optimum(spark, hard):
    graph, settings, design = hard
    assert_optimal(design, graph, settings)
    eight = config("edges.strength=alpha", "solver.partitions=8", arms=3)
    assert_optimal(api.design(spark, spark.createDataFrame(edge_frame(graph)), eight), graph, eight)


def test_row_order_id_type_split_and_assigns_own_table_change_nothing(spark, hard, monkeypatch):
    graph, settings, design = hard
    rows = edge_frame(graph).sample(frac=1, random_state=0).astype({"producer": str})
    everyone = spark.createDataFrame(pd.DataFrame({"member": np.union1d(graph.producer, graph.consumer)}))
    monkeypatch.setattr(sharding, "SHARD_BYTES", 400_000)
    with spark_conf(spark, shuffle_partitions=5):
        again = api.design(
            spark, spark.createDataFrame(rows).repartition(3), settings, members=api.assign(spark, everyone, settings)
        )
        assert_same_design(collect(design), collect(again))


@pytest.mark.parametrize("engine", ["rdd", pytest.param("dataframe", marks=pytest.mark.slow)])
def test_the_paths_for_huge_graphs_give_the_in_memory_design(spark, tmp_path, monkeypatch, request, engine):
    """Shuffles through relays, sums through a shuffle, and checkpoints. It also pins the simulation to the job."""
    for name, value in {"DIRECT_ENTRIES": 0, "SLICE_PRODUCERS": 100, "LINEAGE": 2}.items():
        monkeypatch.setattr(solve, name, value)
    monkeypatch.setattr(sharding, "SHARD_BYTES", 100_000)
    monkeypatch.setattr("oasis_spark.runtime.shards.on_rdds.DIRECT_SHARDS", 1)
    spark.conf.set("spark.oasis.engine", engine)
    request.addfinalizer(lambda: spark.conf.unset("spark.oasis.engine"))
    graph = uneven_graph(800, 1)
    settings = config(
        "edges.strength=alpha",
        "solver.method=projection",
        "solver.partitions=2",
        "solver.max_iterations=5",
        "solver.tolerance=0",
        arms=3,
    )
    design = api.design(spark, spark.createDataFrame(edge_frame(graph)), settings, out=tmp_path)
    tables = collect(design)
    served = design_in_memory(graph, cells_of(tables["members"], settings, graph.members), settings).served
    index = pd.MultiIndex.from_arrays([graph.producer.astype(str), graph.consumer.astype(str)])
    np.testing.assert_allclose(tables["edges"].p, pd.Series(served, index)[tables["edges"].index], atol=1e-9)
    assert [warning["code"] for warning in design.manifest["warnings"]][:1] == ["iteration_limit"]


def inspected(tables, settings):
    return inspect({name: as_arrow(frame) for name, frame in tables.items()}, promises_of(settings))


def test_the_audit_catches_tables_that_were_written_otherwise(hard):
    _, settings, design = hard
    tables = design.tables | {
        "edges": design.edges.where("p < 0.9"),
        "boosts": design.boosts.withColumn("boost", F.col("boost") * 1.001),
    }
    with pytest.raises(api.AuditError, match=r"edges has [\d,]+ rows where .* boosts does not have the boosts"):
        require_as_audited(tables, inspected(design.tables, settings))


def test_the_audit_catches_each_broken_promise(hard):
    _, settings, design = hard
    solver, p = design.manifest["solver"], F.col("p")
    outcome = Outcome("converged", solver["objective_start"], solver["objective"], solver["lower_bound"])
    tables = {name: getattr(design, name) for name in TABLES} | {
        "edges": design.edges.withColumn("p", F.when(p > 0.9, -p).otherwise(p * 1.001)),
        "boosts": design.boosts.withColumn("boost", F.col("boost") + 1),
        "producers": design.producers.withColumn("served", F.col("unsteered")),
    }
    with pytest.raises(api.AuditError) as caught:
        require_promises_kept(inspected(tables, settings), outcome, 1)
    for fault in (
        "negative",
        "not served their arm",
        "risk bound",
        "sum to 1",
        "boosts do not give p",
        "objective is",
        "members where",
    ):
        assert fault in str(caught.value)


def test_equal_arms_need_no_boosts(spark):
    design = api.design(
        spark, spark.createDataFrame(messy_rows(0)), config("arms.1.score_sql=3 * s0", 'accept=["arms_identical"]')
    )
    solver = design.manifest["solver"]
    assert (design.boosts.count(), solver["status"], solver["objective"]) == (0, "converged", 0)
    assert "no gap to close" in design._repr_html_()
