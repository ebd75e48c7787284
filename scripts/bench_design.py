"""`design` as a whole process, against a plain shuffle of the same table, across sizes, and under skew."""

import argparse
from pathlib import Path

import pandas as pd
from bench_data import ROOT, timed, write_edges, write_settings

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("which", choices=["baseline", "growth", "skew"])
parser.add_argument("--work", type=Path, default=Path("build/bench"))
parser.add_argument("--edges", type=int, default=50_000_000)
parser.add_argument("--members", type=int, default=500_000)
parser.add_argument("--memory", help="the heap of the one JVM that is both driver and executor, such as 2g")
given = parser.parse_args()
work = given.work.resolve()


def design(edges: Path, method: str = "projection") -> float:
    options = ["--config", write_settings(work), "--edges", edges, "--set", f"solver.method={method}"]
    out = ["--as-of", "2026-03-02", "--overwrite", "--out", work / f"design-{edges.name}"]
    return timed("-m", "oasis_spark", "design", *options, *out, memory=given.memory)


table = write_edges(work, given.edges, given.members)
if given.which == "baseline":
    times = {
        "shuffle and sort": timed(
            ROOT / "scripts" / "bench_baselines.py", "shuffle", table, work / "copy", memory=given.memory
        )
    }
    times |= {method: design(table, method) for method in ("projection", "osqp")}
elif given.which == "growth":
    times = {"a tenth": design(write_edges(work, given.edges // 10, given.members // 10)), "all": design(table)}
else:
    times = {"no hub": design(table)}
    # The worst case: the producer is measured and the consumer compensating, so all their edges are kept.
    members = pd.read_parquet(work / f"design-{table.name}" / "2026-03-02" / "members")
    for side, group in (("producer", "measured"), ("consumer", "compensating")):
        hub = side, int(members.member[members.group == group].min())
        times[f"{side} hub"] = design(write_edges(work, given.edges, given.members, hub))
for name, seconds in times.items():
    print(f"{name:18} {seconds:6.1f} s  {seconds / next(iter(times.values())):5.2f} x")
