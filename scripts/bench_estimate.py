"""`estimate` over six runs and 20 metrics as a whole process, against one read and group-by of its inputs."""

import argparse
import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from bench_data import against_baseline, timed, write_edges, write_settings

DAYS = ["2026-03-02", "2026-03-05", "2026-03-09", "2026-03-12", "2026-03-16", "2026-03-19"]
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--work", type=Path, default=Path("build/bench"))
parser.add_argument("--members", type=int, default=5_000_000)
parser.add_argument("--edges", type=int, default=10_000_000)
parser.add_argument("--repeats", type=int, default=3)
given = parser.parse_args()
work, rng = given.work.resolve(), np.random.default_rng(0)
runs = [work / "readout" / day for day in DAYS]
responses, feedback = work / "responses.parquet", work / "feedback.parquet"

if not feedback.exists():
    inputs = ["--config", write_settings(work), "--edges", write_edges(work, given.edges, given.members)]
    options = ["--set=solver.method=projection", "--as-of", DAYS[0], "--skip-existing", "--out", runs[0].parent]
    timed("-m", "oasis_spark", "design", *inputs, *options)
    # The graph stands still, so a redesign would give the same tables.
    for run in runs[1:]:
        manifest = shutil.copytree(runs[0], run, dirs_exist_ok=True) / "manifest.json"
        manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"as_of": run.name}))
    metrics = {f"metric_{k}": rng.lognormal(size=given.members) for k in range(20)}
    pd.DataFrame({"member": rng.permutation(given.members), **metrics}).to_parquet(responses, row_group_size=250_000)
    in_arms = [("producer_cell", ">=", 0)]
    edges = pd.read_parquet(runs[0] / "edges", columns=["producer", "consumer", "p"], filters=in_arms)
    edges.assign(feedback=rng.poisson(5 * edges.pop("p")).astype(float)).to_parquet(feedback, row_group_size=250_000)

options = ["--design", runs[0].parent, "--responses", responses, "--feedback", feedback, "--out", work / "results"]
tables = [responses, feedback, *(",".join(str(run / name) for run in runs) for name in ("edges", "members"))]
ours = partial(timed, "-m", "oasis_spark", "estimate", *options)
against_baseline("estimate", ours, "group", *tables, repeats=given.repeats)
