import json
import random

import igraph
import numpy as np
import pandas as pd
import pytest

from oasis_spark import api
from oasis_spark.graph import clusters, jars
from oasis_spark.graph.leiden import capped_communities
from oasis_spark.simulation.worlds.graph import planted
from oasis_spark.simulation.worlds.still import rehearsal_worlds
from tests.support import config, edge_frame, need, real_graph


@pytest.fixture
def loaded(graphframes_jars):
    need(isinstance(graphframes_jars, dict), str(graphframes_jars))


def play(world, design):
    """The responses of the members in arms, when the design's own probabilities are served."""
    graph, rng = world.graph, np.random.default_rng(0)
    groups = design.members.where("arm is not null").toPandas().astype({"member": int}).sort_values("member")
    arm = np.zeros(graph.members, int)
    arm[groups.member] = groups.arm == "a1"
    served = design.edges.where("producer_cell >= 0").toPandas().astype({"producer": int, "consumer": int})
    numbers = np.searchsorted(graph.keys, served.consumer * graph.members + served.producer)
    totals = np.bincount(served.producer, world.feedback(numbers, served.p.to_numpy(), rng), graph.members)
    engagement = world.responses(arm, totals, rng.normal(size=graph.members))
    return pd.DataFrame({"member": groups.member, "engagement": engagement[groups.member]})


@pytest.mark.slow
def test_islands_get_a_cluster_design_that_reads_out_by_cluster(spark, loaded):
    from graphframes import GraphFrame

    world = rehearsal_worlds(planted(200, 50, 8, 0, 0), ["hidden_quality"])[0]
    edges = edge_frame(world.graph).rename(columns={"producer": "src", "consumer": "dst"})
    graph, settings = GraphFrame(spark.range(10_000), spark.createDataFrame(edges)), config("compensation.rate=0")
    found = api.profile(spark, graph, settings)
    assert [found.summary[key] for key in ("recommendation", "components", "clusters", "cut_share")] == [
        "cluster",
        200,
        200,
        0,
    ]

    design = api.design(spark, graph, settings, members=found.clusters)
    assert design.manifest["solver"]["objective_start"] == 0
    responses = play(world, design)
    responses["island"] = np.random.default_rng(0).normal(size=200)[responses.member // 50]
    result = api.estimate(spark, design, spark.createDataFrame(responses))
    rows = {(row.metric, row.estimator): row for row in result.effects.collect()}
    # With about 20 islands to an arm the error is near 0.3. Taking members as the unit would give 0.045.
    assert all(row.std_error > 0.15 for (metric, _), row in rows.items() if metric == "island")
    assert abs(rows["engagement", "dose"].effect - np.diff(world.truth)[0]) < 3 * rows["engagement", "dose"].std_error
    assert result.diagnostics["sample_ratio"]["unit"] == "cluster"
    assert sum(result.diagnostics["sample_ratio"]["observed"]) < 200


@pytest.mark.slow
def test_coarsened_clusters_cut_little_more_than_leiden(spark, loaded, monkeypatch, tmp_path):
    def after_losing_every_block(*arguments):
        """As if each executor had died. A local checkpoint does not survive this."""
        for rdd in list(spark.sparkContext._jsc.getPersistentRDDs().values()):
            rdd.unpersist(True)
        assert list(tmp_path.glob("_scratch-*/graphframes/*/*")), "GraphFrames must have used files too"
        return clusters.find_clusters(*arguments)

    monkeypatch.setattr("oasis_spark.graph.profile.find_clusters", after_losing_every_block)
    graph = planted(30, 60, 12, 0.15, 0)
    edges = edge_frame(graph)
    monkeypatch.setattr(clusters, "TASK_LINKS", len(edges))  # too few for the whole graph, so it must be coarsened
    found = api.profile(
        spark,
        spark.createDataFrame(edges.astype({"producer": str})),
        config("profile.max_cluster_size=100"),
        out=tmp_path,
    )
    assert spark.sparkContext.getCheckpointDir() is None
    label = found.clusters.toPandas().astype({"member": int}).set_index("member").cluster
    random.seed(0)  # igraph draws from it
    leiden = igraph.Graph(edges[["producer", "consumer"]].to_numpy()).community_leiden(
        "modularity", weights=graph.p[0].tolist(), n_iterations=-1
    )

    def cut(cluster):
        return edges.s0[cluster[edges.producer].to_numpy() != cluster[edges.consumer].to_numpy()].sum() / edges.s0.sum()

    assert label.value_counts().max() <= 100
    assert found.summary["cut_share"] == pytest.approx(cut(label))
    assert cut(label) <= cut(pd.Series(leiden.membership)) + 0.03


def test_leiden_keeps_the_cap_even_on_a_star():
    ends, volume = np.c_[np.zeros(99, int), np.arange(1, 100)], np.r_[99.0, np.ones(99)]
    labels = capped_communities(ends, np.ones(99), np.ones(100), volume, 198.0, 10)
    assert np.bincount(labels).max() <= 10


@pytest.mark.parametrize(("name", "members"), [("congress", 475), ("movietweetings", 27_060)])
@pytest.mark.slow
def test_real_graphs_are_too_tangled_for_clusters(oasis, loaded, tmp_path, name, members):
    status, out, err = oasis("profile", *real_graph(name), "--out", tmp_path)
    assert status == 0, err
    profile, table = json.loads((tmp_path / "profile.json").read_text()), pd.read_parquet(tmp_path / "clusters")
    assert (profile["members"], table.member.nunique(), table.cluster.nunique()) == (
        members,
        members,
        profile["clusters"],
    )
    assert table.cluster.value_counts().max() <= profile["max_cluster_size"]
    assert "Recommended design: oasis" in out
    assert sorted(path.name for path in tmp_path.glob("[!.]*")) == ["clusters", "profile.json", "report.html"]


def test_without_the_jar_the_coordinates_are_named(tmp_path):
    assert jars.coordinates("3.5.8")[0].startswith("io.graphframes:graphframes-spark3_2.12:")
    with pytest.raises(api.InputError, match=r"--packages io\.graphframes:graphframes-spark\d_2\.1\d:\d"):
        jars.session_settings([str(tmp_path / "absent.jar")])


def test_the_users_mirror_is_honoured_without_maven(tmp_path, monkeypatch):
    (tmp_path / ".m2").mkdir()
    mirror = "<mirror><mirrorOf>*</mirrorOf><url>file:///mirror</url></mirror>"
    (tmp_path / ".m2" / "settings.xml").write_text(
        f'<settings xmlns="urn:settings"><mirrors>{mirror}</mirrors></settings>'
    )
    for name in ("HOME", "PATH", "XDG_CACHE_HOME", "DEFAULT_ARTIFACT_REPOSITORY"):
        monkeypatch.setenv(name, str(tmp_path))
    assert jars.session_settings([])["spark.jars.packages"] == jars.coordinates()[0]
    assert jars.os.environ["DEFAULT_ARTIFACT_REPOSITORY"] == "file:///mirror"
