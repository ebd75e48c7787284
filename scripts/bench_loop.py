"""The solver's loop over several Spark partitions against the same problem in one, with bounds that bind."""

import argparse
import json
import shutil
from pathlib import Path

from bench_data import timed, write_edges, write_settings

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("methods", nargs="*", default=["projection", "osqp"])
parser.add_argument("--work", type=Path, default=Path("build/bench"))
parser.add_argument("--edges", type=int, default=21_000_000, help="nearly a quarter of them are variables")
parser.add_argument("--partitions", type=int, default=8)
given = parser.parse_args()
work = given.work.resolve()

inputs = ["--config", write_settings(work), "--edges", write_edges(work, given.edges, given.edges // 100)]
shares = [f"arms.{arm}.{group}" for arm in (0, 1) for group in ("measured=0.24", "shadow=0.005")]
overrides = [*shares, "compensation.share=0.5", "risk.r_max=3"]
print("| Solver | Partitions | Variables | Iterations | Seconds | Over one partition | At a bound | Objective |")
for method in given.methods:
    seconds = []
    for partitions in (1, given.partitions):
        shutil.rmtree(work / "loop", ignore_errors=True)
        options = [
            f"--set={each}" for each in (*overrides, f"solver.method={method}", f"solver.partitions={partitions}")
        ]
        timed("-m", "oasis_spark", "design", *inputs, *options, "--as-of", "2026-03-02", "--out", work / "loop")
        manifest = json.loads((work / "loop" / "2026-03-02" / "manifest.json").read_text())
        solver, at_bound = manifest["solver"], manifest["moves"]["at_bound"]
        seconds.append(solver["seconds"])
        print(
            f"| {method} | {partitions} | {solver['variables']:,} | {solver['iterations']} | {seconds[-1]:.1f} |"
            f" {seconds[-1] / seconds[0]:.2f} | {(at_bound['r_min'] + at_bound['r_max']) / solver['variables']:.0%} |"
            f" {solver['objective']:,.1f} of {solver['objective_start']:,.1f} |",
            flush=True,
        )
