"""`estimate` over six runs and 20 metrics as a whole process, against one read and group-by of its inputs.

With --extras, it is timed against itself with segments, and with a timeline.
"""

import argparse
import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from bench_data import against_baseline, show, timed, write_edges, write_settings

DAYS = ["2026-03-02", "2026-03-05", "2026-03-09", "2026-03-12", "2026-03-16", "2026-03-19"]
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--work", type=Path, default=Path("build/bench"))
parser.add_argument("--members", type=int, default=5_000_000)
parser.add_argument("--edges", type=int, default=10_000_000)
parser.add_argument("--repeats", type=int, default=3)
parser.add_argument("--extras", action="store_true")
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

estimate = partial(timed, "-m", "oasis_spark", "estimate", "--design", runs[0].parent, "--out", work / "results")
plain = partial(estimate, "--responses", responses, "--feedback", feedback)


def dated(table: Path) -> Path:
    """A copy whose rows are spread over the three weeks."""
    copy = table.with_stem(f"dated-{table.stem}")
    if not copy.exists():
        rows = pd.read_parquet(table)
        days = np.datetime64(DAYS[0]) + rng.integers(21, size=len(rows))
        rows.assign(day=days.astype(object)).to_parquet(copy, row_group_size=250_000)
    return copy


def time_extras() -> None:
    traits = work / "traits.parquet"
    if not traits.exists():
        popularity = 1 / np.arange(1, 31)
        country = rng.choice([f"country {k}" for k in range(30)], given.members, p=popularity / popularity.sum())
        pd.DataFrame({"member": np.arange(given.members), "country": country}).to_parquet(traits)
    by_day = ["--responses", dated(responses), "--feedback", dated(feedback)]
    jobs = {
        "estimate": plain,
        "with segments": partial(plain, "--traits", traits, '--set=estimate.segments=["country", "producer_size"]'),
        "with a timeline": partial(estimate, *by_day, "--set=responses.time=day", "--set=feedback.time=day"),
    }
    rounds = [{name: job() for name, job in jobs.items()} for _ in range(given.repeats)]
    for name in jobs:
        show(name, [each[name] for each in rounds], [each["estimate"] for each in rounds])


if given.extras:
    time_extras()
else:
    tables = [responses, feedback, *(",".join(str(run / name) for run in runs) for name in ("edges", "members"))]
    against_baseline("estimate", plain, "group", *tables, repeats=given.repeats)
