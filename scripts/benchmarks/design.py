"""`design` as a whole process: against a plain shuffle of the same table, with costlier settings, and under skew."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from harness import ROOT, Job, against_baseline, checked_out, show, timed, write_edges, write_settings

sys.path.append(str(ROOT / "scripts"))
from local_cluster import SPARK_HOME, local_cluster

CASES = ("small", "archive", "large", "variants", "uuids", "replay", "nested", "growth")
LARGE, PROJECTION = (50_000_000, 500_000), "solver.method=projection"  # edges and members
DAY = "2026-03-02"
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", nargs="*", default=CASES, help=f"any of: {', '.join(CASES)}")
parser.add_argument("--work", type=Path, default=Path("build/bench"))
parser.add_argument("--repeats", type=int, default=3)
parser.add_argument("--variant-repeats", type=int, default=1, help="for the large table's other settings and hubs")
parser.add_argument("--scale", type=float, default=1.0, help="multiplies every table's size, for a quick trial")
parser.add_argument("--beside", metavar="COMMIT", help="also time the code of that commit")
given = parser.parse_args()
work = given.work.resolve()
earlier = checked_out(given.beside, work)


def edge_table(edges: int, members: int, hub: tuple[str, int] | None = None, uuids: bool = False) -> Path:
    return write_edges(work, round(edges * given.scale), round(members * given.scale), hub, uuids)


def arguments(edges: Path, *overrides: str) -> list[str]:
    shutil.rmtree(work / "design", ignore_errors=True)
    options = ["--config", write_settings(work), "--edges", edges, "--as-of", DAY, "--out", work / "design"]
    return [*map(str, options), *(f"--set={override}" for override in overrides)]


def design(edges: Path, *overrides: str, code: Path | None = None) -> float:
    return timed("-m", "oasis_spark", "design", *arguments(edges, *overrides), code=code)


def compare(jobs: dict[str, Job], edges: Path, beside: Path | None = earlier) -> dict[str, list[float]]:
    return against_baseline(jobs, "shuffle", edges, work / "copy", repeats=given.repeats, earlier=beside)


def spark_jobs(edges: Path, code: Path | None) -> int:
    with tempfile.TemporaryDirectory(dir=work) as log:
        settings = ["enabled=true", "compress=false", "rolling.enabled=false", f"dir={Path(log).as_uri()}"]
        options = "".join(f"--conf spark.eventLog.{each} " for each in settings)
        with patch.dict(os.environ, PYSPARK_SUBMIT_ARGS=f"{options}pyspark-shell"):
            design(edges, code=code)
        return sum(file.read_text().count('"SparkListenerJobStart"') for file in Path(log).iterdir())


def small() -> None:
    edges = edge_table(300_000, 10_000)
    compare({"300,000 edges": partial(design, edges)}, edges)
    if earlier:
        print(f"Spark jobs: {spark_jobs(edges, None)}, and {spark_jobs(edges, earlier)} with the earlier code")


def archive() -> None:
    """The small design, with an archive of the Java classes that the demo loads."""
    edges, classes = edge_table(300_000, 10_000), work / "classes.jsa"
    making, using = (
        patch.dict(os.environ, SPARK_SUBMIT_OPTS=f'"-XX:{option}={classes}" -Xlog:disable')
        for option in ("ArchiveClassesAtExit", "SharedArchiveFile")
    )
    with making, tempfile.TemporaryDirectory(dir=work) as folder:
        # The JVM writes it after the command has ended. Reading the output to its end waits for that.
        subprocess.run([sys.executable, "-m", "oasis_spark", "demo", "--out", folder], check=True, capture_output=True)
    print(f"The archive takes {classes.stat().st_size / 1e6:.0f} MB.")

    def with_it(code: None) -> float:
        with using:
            return design(edges)

    compare({"300,000 edges": partial(design, edges), "with the archive": with_it}, edges, beside=None)


def uuids() -> None:
    edges = edge_table(20_000_000, 200_000, uuids=True)
    compare({"20 million edges, UUIDs": partial(design, edges, PROJECTION)}, edges)


def replay() -> None:
    """The same edges, with each consumer's split among five requests."""
    edges, log = edge_table(10_000_000, 20_000), work / "requests"
    shutil.rmtree(log, ignore_errors=True)
    log.mkdir()
    for number, file in enumerate(sorted(edges.glob("*.parquet"))):
        rows = pq.read_table(file)
        pq.write_table(rows.append_column("request", pa.array(np.full(len(rows), number % 5))), log / file.name)
    plain = partial(design, log, PROJECTION, "guardrails.max_mean_move=1")
    compare({"10 million rows": plain, "with a replay": partial(plain, "edges.request=request")}, log, beside=None)


def nested() -> None:
    """A row for each consumer, with its candidates in an array, against the same edges in the same order."""
    edges, tables = edge_table(10_000_000, 200_000), {"flat": work / "flat", "nested": work / "nested"}
    for folder in tables.values():
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
    for file in sorted(edges.glob("*.parquet")):
        flat = pq.read_table(file).sort_by("consumer").combine_chunks()
        consumers, starts = np.unique(flat["consumer"], return_index=True)
        elements = flat.drop_columns("consumer").to_struct_array().combine_chunks()
        items = pa.ListArray.from_arrays(np.r_[starts, len(flat)], elements)
        pq.write_table(flat, tables["flat"] / file.name)
        pq.write_table(pa.table({"consumer": consumers, "items": items}), tables["nested"] / file.name)
    inside = ["edges.producer=items.producer", "arms.0.score=items.control_score", "arms.1.score=items.treatment_score"]
    seconds = [
        (design(tables["flat"], PROJECTION), design(tables["nested"], PROJECTION, *inside))
        for _ in range(given.repeats)
    ]
    flat_seconds, nested_seconds = map(list, zip(*seconds, strict=True))
    show("10 million edges, flat", flat_seconds, flat_seconds)
    show("  nested, over that", nested_seconds, flat_seconds)


def large() -> None:
    edges = edge_table(*LARGE)
    compare({"50 million edges": partial(design, edges, PROJECTION)}, edges)


def variants() -> None:
    edges = edge_table(*LARGE)
    plain = [design(edges, PROJECTION) for _ in range(given.variant_repeats)]
    with patch.dict(os.environ, PYSPARK_SUBMIT_ARGS="--conf spark.oasis.engine=dataframe pyspark-shell"):
        show("  on the public API alone", [design(edges, PROJECTION) for _ in range(given.variant_repeats)], plain)
    costlier = {
        "a score_sql with a degree": (edges, "arms.1.score=", "arms.1.score_sql=control_score / sqrt(producer_degree)"),
        "new_edges and jitter": (edges, "compensation.new_edges=true", "compensation.jitter=0.3"),
    }
    # The worst hubs: the producer is measured and the consumer compensating, so all their edges are kept.
    members = pd.read_parquet(work / "design" / DAY / "members")
    for side, group in (("producer", "measured"), ("consumer", "compensating")):
        hub = side, int(members.member[members.group == group].min())
        costlier[f"a {side} with a million edges"] = (edge_table(*LARGE, hub),)
    for name, (table, *overrides) in costlier.items():
        show(f"  {name}", [design(table, PROJECTION, *overrides) for _ in range(given.variant_repeats)], plain)


def growth() -> None:
    """On a standalone cluster, with a 1 GB driver and two executors of 2 GB."""
    environment = os.environ | {"PYSPARK_PYTHON": sys.executable, "SPARK_HOME": str(SPARK_HOME)}
    seconds = {}
    with tempfile.TemporaryDirectory(dir=work) as folder, local_cluster(Path(folder)) as cluster:
        submit = [SPARK_HOME / "bin" / "spark-submit", "--master", cluster.url, "--driver-memory", "1g"]
        settings = ["executor.memory=2g", "driver.host=127.0.0.1", "ui.enabled=false", "log.level=ERROR"]
        submit += [*(f"--conf=spark.{setting}" for setting in settings), ROOT / "jobs" / "design.py"]
        for size in (200_000, 20_000_000, 200_000_000):
            job = arguments(edge_table(size, size // 100), PROJECTION)
            began = time.perf_counter()
            subprocess.run([*submit, *job], check=True, env=environment, stdout=sys.stderr)
            seconds[size] = time.perf_counter() - began
    start, tenth, whole = seconds.values()
    show("start-up, as 200,000 edges", [start], [tenth])
    show("20 million edges", [tenth], [tenth])
    show("200 million edges", [whole], [tenth])
    show("200 million edges, both less start-up", [whole - start], [tenth - start])


for case in given.cases:
    {run.__name__: run for run in (small, archive, large, variants, uuids, replay, nested, growth)}[case]()
