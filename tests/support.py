"""Graphs, and checks of a design that share no code with the product."""

import ctypes
import datetime as dt
import json
import os
import re
import shlex
import shutil
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import clarabel
import numpy as np
import pandas as pd
import pytest
import xxhash
from scipy import sparse

from oasis_spark import api
from oasis_spark.simulation.worlds.graph import heavy_tailed

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
FORMAT_1 = FIXTURES / "format-1"
RELEASED = ("experiment", "from-56d3976", "from-8c49b18")  # its folders, each written by one release
TOO_SMALL = 'accept=["no_feedback", "weak_instruments", "stand_in"]'  # what withholds a readout of those
SIX = FIXTURES / "six-members"
SIX_INPUTS = ["--config", SIX / "experiment.toml", "--edges", SIX / "edges.csv", "--members", SIX / "members.csv"]
TABLES = ("members", "edges", "boosts", "producers")


def need(available, reason):
    """Users may skip a test for want of a tool or data. CI may not."""
    if not available:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def steps(page):
    """Each `oasis` command of a page, as its arguments and the output that is shown right below it, if any."""
    found = re.findall(r"```sh\n(oasis [^`]*)```\n(?:\n```text\n(.*?)```)?", (ROOT / page).read_text(), re.DOTALL)
    return [(shlex.split(command.replace("\\\n", ""))[1:], shown) for command, shown in found]


def inside(folder, command):
    """With its paths taken from `folder`, since the shared session cannot change its working folder."""
    words = [command[0]]
    for before, word in pairwise(command):
        is_path = before.startswith("--") and before not in ("--as-of", "--since", "--set", "--repeats")
        words.append(folder / word if is_path and not word.startswith("--") else word)
    return words


def assert_prints(shown, printed):
    """A page shows an excerpt of the output, and may wrap its lines."""
    assert shown, "every step shows its output"
    for line in shown.splitlines():
        if line.strip() != "...":
            assert " ".join(line.split()) in " ".join(printed.split()), printed


def serving_example():
    """The functions that the serving page gives a ranker."""
    scope = {}
    exec(blocks("docs/serving.md", "python")[1], scope)
    return scope


def real_graph(name):
    """The arguments that name its settings and its edges."""
    folder = Path(os.environ.get("OASIS_DATA", ROOT.parent / "shared" / "data")) / name
    need(folder.is_dir(), f"the {name} graph is not part of the project: see CONTRIBUTING.md")
    [edges] = [file for file in folder.iterdir() if file.name in ("ratings.dat", "congress.edgelist")]
    return ["--config", FIXTURES / "real-graphs" / f"{name}.toml", "--edges", edges]


@contextmanager
def spark_conf(spark, **settings):
    keys = {f"spark.sql.{key.replace('_', '.')}": str(value) for key, value in settings.items()}
    before = {key: spark.conf.get(key) for key in keys}
    for key, value in keys.items():
        spark.conf.set(key, value)
    try:
        yield
    finally:
        for key, value in before.items():
            spark.conf.set(key, value)


@contextmanager
def forbidden(path, mode=0o000):
    """Give a path this mode. Meanwhile this thread obeys it even as root, by giving up the rights to pass over it."""
    libc, header, rights = ctypes.CDLL(None), (ctypes.c_uint32 * 2)(0x20080522, 0), (ctypes.c_uint32 * 6)()
    before, is_root = path.stat().st_mode, os.geteuid() == 0
    if is_root:
        assert libc.capget(header, rights) == 0
        assert libc.capset(header, (ctypes.c_uint32 * 6)(rights[0] & ~0b110, *rights[1:])) == 0
    path.chmod(mode)
    try:
        yield
    finally:
        path.chmod(before)
        if is_root:
            assert libc.capset(header, rights) == 0


def config(*overrides, arms=2, share=0.1):
    listed = [{"name": f"a{k}", "score": f"s{k}", "measured": share, "shadow": share} for k in range(arms)]
    return api.load_config({"name": "test", "arms": listed}, overrides)


def uneven_graph(members, seed, arms=3):
    """Heavy-tailed, with strong treatments and uneven α, so that the bounds bind."""
    graph, rng = heavy_tailed(members, 15, seed), np.random.default_rng(seed)
    third = graph.p[0] * graph.producer_degree[graph.producer] ** 0.7
    return replace(graph.scored(*[*graph.p, third][:arms]), strength=rng.lognormal(size=len(third)))


def edge_frame(graph):
    scores = {f"s{k}": p for k, p in enumerate(graph.p)}
    return pd.DataFrame({"producer": graph.producer, "consumer": graph.consumer, "alpha": graph.strength, **scores})


def write_table(frame, path):
    """In the format that the suffix names."""
    path.parent.mkdir(parents=True, exist_ok=True)
    options = {"orient": "records", "lines": True} if path.suffix == ".json" else {"index": False}
    getattr(frame.reset_index(drop=True), f"to_{path.suffix[1:]}")(path, **options)
    return path


def repeat_run(run, times):
    """Publish the same run again twice a week, until there are so many. Returns their dates."""
    first, manifest = dt.date.fromisoformat(run.name), json.loads((run / "manifest.json").read_text())
    dates = [first + dt.timedelta(days=int(3.5 * k)) for k in range(times)]
    for date in dates[1:]:
        copy = shutil.copytree(run, run.with_name(str(date)))
        (copy / "manifest.json").write_text(json.dumps(manifest | {"as_of": str(date), "run_id": str(date)}))
    return dates


def unlabelled(rows):
    """Effects, without the columns that say which experiment and days they are of."""
    return rows.drop(columns=["experiment", "first_day", "last_day"])


def by_estimator(result):
    return unlabelled(result.effects.toPandas()).set_index(["metric", "arm", "estimator"])


def codes(document):
    """Of the warnings in a manifest or in diagnostics."""
    return [warning["code"] for warning in document["warnings"]]


def uniform_hash(name, texts):
    """The assignment's u, from another XXH64."""
    return np.array([xxhash.xxh64_intdigest(f"{name}:{text}".encode(), 42) >> 11 for text in texts]) / 2**53


def spark_hash(texts, salt, modulus):
    """Spark's pmod(xxhash64(text, salt), modulus), from another XXH64. Each column's hash seeds the next."""
    hashes = [xxhash.xxh64_intdigest(salt.encode(), xxhash.xxh64_intdigest(text.encode(), 42)) for text in texts]
    return np.array(hashes, np.uint64).astype(np.int64) % modulus


def _indexed(frame):
    return frame.set_index(["member"] if "member" in frame else ["producer", "consumer"]).sort_index()


def collect(design):
    return {name: _indexed(getattr(design, name).toPandas()) for name in TABLES}


def read_run(folder):
    return {name: _indexed(pd.read_parquet(folder / name)) for name in TABLES}


def assert_same_design(one, other):
    for name in TABLES:
        pd.testing.assert_frame_equal(one[name], other[name], atol=1e-6, rtol=1e-6)


def cells_of(members, settings, size):
    cell = np.full(size, -2, np.int8)
    arm = members["arm"].map({name: k for k, name in enumerate(settings.arm_names)})
    inside = 2 * arm + (members["group"] == "shadow")
    cell[members.index.astype(int)] = inside.fillna((members["group"] == "compensating") - 2.0)
    return cell


def assert_promises(rows, tables, manifest, settings):
    """Work the whole design out again from the raw rows, with pandas."""
    names, risk = settings.arm_names, settings.risk
    rows = rows[rows.producer != rows.consumer].astype({"producer": str, "consumer": str})
    sums = {f"s{k}": "sum" for k in range(len(names))}
    edges = rows.groupby(["producer", "consumer"]).agg({"alpha": "mean", **sums})
    by_consumer = edges.groupby("consumer")
    for k, name in enumerate(names):
        total = by_consumer[f"s{k}"].transform("sum")
        edges[name] = (edges[f"s{k}"] / total).where(total > 0, 1 / by_consumer.alpha.transform("size"))
    members, base = tables["members"], edges[names[0]]
    producer, consumer = (members.loc[edges.index.get_level_values(k)].set_axis(edges.index) for k in (0, 1))
    assert set(members.index) == set(rows.producer) | set(rows.consumer)
    listed = (consumer.group != "rest") | producer.arm.notna()
    assert set(tables["edges"].index) == set(edges.index[listed])
    np.testing.assert_allclose(tables["edges"][[f"p_{name}" for name in names]], edges[listed][names], atol=1e-12)

    p = tables["edges"].p.reindex(edges.index).fillna(base)
    assert (p >= 0).all()
    np.testing.assert_allclose(p.groupby("consumer").sum(), 1, atol=1e-9, rtol=0)
    steered, measured = consumer.group == "compensating", producer.group == "measured"
    assert measured[steered].groupby("consumer").any().all()
    for name in names:
        mine = (consumer.arm.fillna(names[0]) == name) & ~steered
        np.testing.assert_allclose(p[mine], edges[name][mine], atol=1e-12)
    assert (p >= base * np.where(measured, risk.r_min, risk.s_min) - 1e-9)[steered].all()
    assert (p <= base * np.where(measured, risk.r_max, risk.s_max) + 1e-9)[steered].all()
    boosts = tables["boosts"].boost
    assert np.isfinite(boosts).all()
    assert (boosts != 1).all()
    assert steered[boosts.index].all()
    boosted = base * boosts.reindex(edges.index).fillna(1)
    np.testing.assert_allclose((boosted / boosted.groupby("consumer").transform("sum"))[steered], p[steered], atol=1e-9)

    wanted = sum(edges[name] * (producer.arm == name) for name in names)
    exposure = pd.DataFrame({"target": wanted, "unsteered": p.where(~steered, base), "served": p}).mul(
        edges.alpha, axis=0
    )
    exposure = exposure.groupby("producer").sum().reindex(members.index[members.group == "measured"]).fillna(0)
    np.testing.assert_allclose(tables["producers"][exposure.columns], exposure, atol=1e-9)
    solver = manifest["solver"]
    assert solver["objective"] == pytest.approx(((exposure.target - exposure.served) ** 2).sum(), abs=1e-9)
    assert solver["lower_bound"] <= solver["objective"] <= solver["objective_start"]


def clarabel_optimum(graph, cell, risk):
    """The paper's program as it is written there, with every edge from a measured producer to the pool a variable."""
    n, base, alpha = graph.members, graph.p[0], graph.strength
    producer_cell, consumer_cell, each = cell[graph.producer], cell[graph.consumer], np.arange(len(base))
    measured = (producer_cell >= 0) & (producer_cell % 2 == 0)
    free = measured & (consumer_cell == -1)
    wanted, given = graph.p[(producer_cell // 2).clip(0), each], graph.p[(consumer_cell // 2).clip(0), each]
    h = np.bincount(graph.producer, measured * alpha * (wanted - given * ~free), n)
    k = np.arange(free.sum())
    a = sparse.csc_matrix((alpha[free], (graph.producer[free], k)), (n, len(k)))
    c = sparse.csc_matrix((np.ones(len(k)), (graph.consumer[free], k)), (n, len(k)))
    c = c[np.unique(graph.consumer[free])]
    others, one = 1 - c @ base[free], sparse.eye(len(k))
    limits = [
        h,
        np.minimum(1, 1 - risk.s_min * others),
        -np.maximum(0, 1 - risk.s_max * others),
        risk.r_max * base[free],
        -risk.r_min * base[free],
    ]
    matrix = sparse.bmat([[a, sparse.eye(n)], [c, None], [-c, None], [one, None], [-one, None]], "csc")
    options = clarabel.DefaultSettings()
    options.verbose = False
    cones = [clarabel.ZeroConeT(n), clarabel.NonnegativeConeT(matrix.shape[0] - n)]
    costs = sparse.diags(np.r_[np.zeros(len(k)), np.full(n, 2.0)], format="csc")
    answer = clarabel.DefaultSolver(costs, np.zeros(len(k) + n), matrix, np.concatenate(limits), cones, options).solve()
    assert str(answer.status) == "Solved"
    return answer.obj_val
