"""`design` as a whole process, against a plain shuffle of the same table, across sizes, and under skew."""

import argparse
from pathlib import Path

import pandas as pd
from bench_data import ROOT, timed, write_edges, write_settings

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--work", type=Path, default=Path("build/bench"))
parser.add_argument("--edges", type=int, default=50_000_000)
parser.add_argument("--members", type=int, default=500_000)
parser.add_argument("--memory", default="3g", help="the heap of the one JVM that is both driver and executor")
given = parser.parse_args()
work = given.work.resolve()


def design(edges: Path, method: str = "projection") -> float:
    options = ["--config", write_settings(work), "--edges", edges, "--set", f"solver.method={method}"]
    out = ["--as-of", "2026-03-02", "--overwrite", "--out", work / f"design-{edges.name}"]
    return timed("-m", "oasis_spark", "design", *options, *out, memory=given.memory)


def show(name: str, seconds: float, against: float) -> float:
    print(f"{name:32} {seconds:6.1f} s  {seconds / against:5.2f} x", flush=True)
    return seconds


table, tenth = write_edges(work, given.edges, given.members), (given.edges // 10, given.members // 10)
plain = timed(ROOT / "scripts" / "bench_baselines.py", "shuffle", table, work / "copy", memory=given.memory)
show("shuffle and sort", plain, plain)
large = show("projection, against that", design(table), plain)
show("osqp, against that", design(table, "osqp"), plain)
small_table = write_edges(work, *tenth)
small = design(small_table)
show(f"all, against a tenth ({small:.1f} s)", large, small)

# The worst case: the producer is measured and the consumer compensating, so all their edges are kept.
members = pd.read_parquet(work / f"design-{small_table.name}" / "2026-03-02" / "members")
for side, group in (("producer", "measured"), ("consumer", "compensating")):
    hub = side, int(members.member[members.group == group].min())
    show(f"{side} hub, against a tenth", design(write_edges(work, *tenth, hub)), small)
