"""`estimate` on many members and 20 metrics as a whole process, against one read and group-by of its inputs."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from bench_data import ROOT, timed, write_edges, write_settings

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--work", type=Path, default=Path("build/bench"))
parser.add_argument("--members", type=int, default=5_000_000)
parser.add_argument("--edges", type=int, default=10_000_000)
given = parser.parse_args()
work, rng = given.work.resolve(), np.random.default_rng(0)

run, responses, feedback = work / "readout" / "2026-03-02", work / "responses.parquet", work / "feedback.parquet"
if not feedback.exists():
    inputs = ["--config", write_settings(work), "--edges", write_edges(work, given.edges, given.members)]
    timed(
        "-m",
        "oasis_spark",
        "design",
        *inputs,
        "--set",
        "solver.method=projection",
        "--as-of",
        run.name,
        "--out",
        run.parent,
    )
    metrics = {f"metric_{k}": rng.lognormal(size=given.members) for k in range(20)}
    pd.DataFrame({"member": rng.permutation(given.members), **metrics}).to_parquet(responses, row_group_size=250_000)
    edges = pd.read_parquet(run / "edges", columns=["producer", "consumer", "p"], filters=[("producer_cell", ">=", 0)])
    edges.assign(feedback=rng.poisson(5 * edges.pop("p")).astype(float)).to_parquet(feedback, row_group_size=250_000)

baseline = timed(ROOT / "scripts" / "bench_baselines.py", "group", responses, feedback, run / "edges", run / "members")
ours = timed(
    "-m",
    "oasis_spark",
    "estimate",
    "--design",
    run,
    "--responses",
    responses,
    "--feedback",
    feedback,
    "--out",
    work / "results",
)
print(f"read and group {baseline:.1f} s, estimate {ours:.1f} s: {ours / baseline:.2f} x")
