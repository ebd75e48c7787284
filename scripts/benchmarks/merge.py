"""The time of one merge of two lists of 200 items, in Python and in Java, against one sort of such a list."""

import argparse
import json
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from operator import itemgetter
from pathlib import Path

import numpy as np

from oasis_spark import serving

DATE, ITEMS, NAMES = "2026-01-05", 200, ["control", "treatment"]
SETTINGS = {
    "name": "bench",
    "edges": {"bipartite": False},
    "arms": [{"name": name, "measured": 0.03, "shadow": 0.04} for name in NAMES],
    "compensation": {"method": "placement", "rate": 1.0},
}


def load(folder: Path) -> serving.Run:
    (folder / DATE).mkdir(exist_ok=True)
    manifest = {"format_version": 2, "run_id": "bench", "settings": SETTINGS, "counts": {}}
    assignment = {"assignment": {"table": False, "clusters": False}}
    (folder / DATE / "manifest.json").write_text(json.dumps(manifest | assignment))
    return serving.Run.current(folder)


def microseconds(work: Callable[[dict], object], requests: list[dict]) -> float:
    """Return the median time for a request."""
    times = []
    for lists in requests:
        began = time.perf_counter()
        work(lists)
        times.append(time.perf_counter() - began)
    return 1e6 * float(np.median(times))


def in_python(folder: Path, producers: int, count: int) -> None:
    """Each item is a pair of its own id and its producer's. The treatment shuffles the control's candidates."""
    rng, run, requests = np.random.default_rng(0), load(folder), []
    for _ in range(count):
        items = list(enumerate(map(str, rng.integers(producers, size=ITEMS))))
        requests.append({"control": items, "treatment": [items[k] for k in rng.permutation(ITEMS)]})
    consumer, scores = next(k for k in range(100) if run.in_pool(k)), rng.random(ITEMS).tolist()
    sort = microseconds(lambda lists: sorted(lists["treatment"], key=lambda item: scores[item[0]]), requests)
    merge = microseconds(lambda lists: run.merge(consumer, lists, itemgetter(1), "request"), requests)
    print(f"| Python | {producers:,} | {merge:.0f} | {merge / sort:.1f} |", flush=True)


def in_java(folder: Path, count: int) -> None:
    project = shutil.copytree(Path(serving.__file__).parent / "java", folder / "java")
    subprocess.run(["mvn", "-B", "-q", "compile"], cwd=project, check=True)
    jar = max((Path.home() / ".m2" / "repository").glob("at/yawk/lz4/lz4-java/*/*.jar"))
    harness = Path(__file__).with_name("MergeBenchmark.java")
    subprocess.run(["java", "-cp", f"{project}/target/classes:{jar}", harness, str(count)], check=True)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--requests", type=int, default=5000)
given = parser.parse_args()
print("| Language | Producers | One merge, µs | Over one sort |")
with tempfile.TemporaryDirectory() as scratch:
    for pool in (20_000, 100_000_000):
        in_python(Path(scratch), pool, given.requests)
    in_java(Path(scratch), given.requests)
