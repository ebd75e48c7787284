"""Every implementation of the serving rule against cases.json, and Python's against designs that Spark made."""

import pickle
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

from oasis_spark import api
from oasis_spark.groups.cells import POOL, arm_served
from oasis_spark.groups.columns import assignment_hash, hashed_cell, uniform
from oasis_spark.serving import Run
from oasis_spark.serving.rule import Rule, id_bytes
from oasis_spark.serving.run import Lookup
from tests.serving.runs import CASES, write_run
from tests.support import FORMAT_1, ROOT, config, edge_frame, need, uneven_graph, uniform_hash


@pytest.mark.parametrize("case", CASES["hashes"], ids=lambda case: case["why"][:30])
def test_python_gives_each_hash(case):
    hashed = Rule(CASES["runs"][0]["settings"] | {"name": case["name"]}).hash(id_bytes(case["member"]))
    assert (f"{hashed:016x}", (hashed >> 11) / 2**53) == (case["xxh64"], case["u"])


@pytest.mark.parametrize("case", CASES["runs"], ids=lambda case: case["about"][:30])
def test_python_gives_each_arm_and_factor(case, tmp_path):
    write_run(tmp_path, "2026-01-05", case)
    run = Run.current(tmp_path, case.get("today", "2026-01-05"))
    for row in case["expected"]:
        consumer = row["consumer"]
        found = run.arm(consumer), run.in_pool(consumer), run.factor(row["producer"], consumer)
        assert found == (row["arm"], row["in_pool"], row["factor"]), row["why"]


def test_the_cases_hold_for_the_hash_that_designs_are_made_with(spark):
    columns, expected = [], []
    for case in CASES["hashes"]:
        member = F.lit(str(case["member"]))
        columns += [
            F.lower(F.lpad(F.hex(assignment_hash(case["name"], member)), 16, "0")),
            uniform(case["name"], member),
        ]
        expected += [case["xxh64"], case["u"]]
    assert list(spark.range(1).select(columns).first()) == expected

    running = [case for case in CASES["runs"] if "today" not in case and not any(case["assignment"].values())]
    by_hash = [(case, row) for case in running for row in case["expected"]]
    members = [f"{'c:' * case['settings']['edges']['bipartite']}{row['consumer']}" for case, row in by_hash]
    configs = [api.load_config(case["settings"]) for case, _ in by_hash]
    cells = spark.range(1).select([hashed_cell(c, F.lit(m)) for c, m in zip(configs, members, strict=True)]).first()
    found = [(each.arm_names[arm_served(cell)], cell == POOL) for each, cell in zip(configs, cells, strict=True)]
    assert found == [(row["arm"], row["in_pool"]) for _, row in by_hash]


@pytest.mark.slow
def test_java_passes_every_case(tmp_path):
    need(shutil.which("mvn") and shutil.which("javac"), "the Java reference needs Maven and a JDK")
    project = shutil.copytree(ROOT / "oasis_spark" / "serving", tmp_path / "serving") / "java"
    done = subprocess.run(["mvn", "-B", "-q", "test"], cwd=project, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-4000:]
    report = ElementTree.parse(project / "target" / "surefire-reports" / "TEST-oasis.RunTest.xml").getroot()
    rows = [*(case["expected"] for case in CASES["runs"]), *(case["merges"] for case in CASES["placements"])]
    assert int(report.get("tests")) == len(CASES["hashes"]) + sum(map(len, rows))


def assert_serves_the_design(run, edges):
    """The control's probabilities times the factors, or else the arm's, are the design's `p`."""
    pairs = zip(edges.producer, edges.consumer, strict=True)
    own_arm = [row[f"p_{run.arm(row['consumer'])}"] for row in edges.to_dict("records")]
    score = pd.Series(own_arm) * [run.factor(*pair) for pair in pairs]
    is_whole = edges.groupby("consumer").p.transform("size") == edges.consumer_degree
    assert (score != own_arm).sum() > 20
    np.testing.assert_allclose((score / score.groupby(edges.consumer).transform("sum"))[is_whole], edges.p[is_whole])


def test_a_folder_of_the_first_release_is_served():
    run = Run.current(FORMAT_1 / "experiment")
    assert_serves_the_design(run, pd.read_parquet(f"{run.path}/edges"))


@pytest.mark.parametrize("kind", [pytest.param("clusters", marks=pytest.mark.slow), "groups"])
def test_a_design_with_a_table_of_members_is_served_on_logged_and_new_pairs(spark, tmp_path, kind):
    rows, members = edge_frame(uneven_graph(600, 0, arms=2)), pd.DataFrame({"member": np.arange(650).astype(str)})
    if kind == "clusters":
        members["cluster"] = [f"town {k // 3}" for k in range(650)]
        in_pool = uniform_hash("test", members.cluster) >= 0.7
    else:
        members["group"] = np.resize(["measured", "measured", "shadow", "shadow", "pool", "pool", "rest"], 650)
        members["arm"] = np.resize(["a0", "a1", "a0", "a1", None, None, None], 650)
        in_pool = (members.group == "pool").to_numpy()
    settings = config("compensation.new_edges=true", "solver.method=projection")
    frames = [spark.createDataFrame(each) for each in (rows, members)]
    design = api.design(spark, frames[0], settings, members=frames[1], as_of="2026-01-05", out=tmp_path)

    run = Run.current(tmp_path, "2026-01-05")
    assert_serves_the_design(run, design.edges.toPandas())
    listed = design.members.toPandas().set_index("member").loc[members.member]
    assert (in_pool & (listed.group == "rest")).any()
    assert [run.in_pool(member) for member in members.member] == list(in_pool)
    producer, boost = design.producer_boosts.where("boost != 1").first()
    assert [run.factor(producer, member) for member in range(600, 650)] == list(np.where(in_pool[600:], boost, 1))


def test_a_ranker_imports_nothing_heavy():
    code = (
        "import sys; sys.modules.update(dict.fromkeys(['pyspark', 'py4j', 'numba', 'scipy', 'pydantic']));"
        f"from oasis_spark.serving import Run; print(Run.current({str(FORMAT_1 / 'experiment')!r}).arm(1))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.strip() == Run.current(FORMAT_1 / "experiment").arm("1"), done.stderr


def test_ids_are_text_or_integers_and_a_run_can_be_pickled(tmp_path):
    case = CASES["runs"][0]
    write_run(tmp_path, "2026-01-05", case)
    run, consumer = pickle.loads(pickle.dumps(Run.current(tmp_path))), int(case["boosts"][0]["consumer"])
    assert run.factor(np.int32(900), np.uint64(consumer)) == 2.5
    for wrong in (900.0, None, b"900"):
        with pytest.raises(TypeError, match="text or an integer"):
            run.factor(wrong, "a consumer outside the pool")


@pytest.mark.parametrize("size", [0, 1, 2, 255, 256, 70_000])
def test_the_lookup_agrees_with_a_dict(size):
    rng = np.random.default_rng(size)
    firsts, seconds = (rng.choice(rng.integers(2**64, size=500, dtype=np.uint64), 2 * size + 9) for _ in range(2))
    pairs = list(dict.fromkeys([(0, 2**64 - 1), (5, 5), (6, 6), *zip(firsts.tolist(), seconds.tolist(), strict=True)]))
    known = {pair: float(k) for k, pair in enumerate(pairs[:size])}
    keys = np.array(list(known), np.uint64).reshape(-1, 2)
    table = Lookup.of(keys[:, 0].copy(), keys[:, 1].copy(), np.array(list(known.values())))
    assert [table.get(*pair) for pair in pairs] == [known.get(pair) for pair in pairs]
