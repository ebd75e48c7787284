"""Inputs for the benchmarks, and the running of one whole process against the clock."""

import io
import os
import subprocess
import sys
import tarfile
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from statistics import median

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

ROOT = Path(__file__).resolve().parents[2]
BASELINES = Path(__file__).with_name("baselines.py")
SETTINGS = """\
name = "benchmark"

[[arms]]
name = "control"
score = "control_score"
measured = 0.03
shadow = 0.04

[[arms]]
name = "treatment"
score = "treatment_score"
measured = 0.03
shadow = 0.04

[compensation]
share = 0.06
"""
_FILES = 16


def write_settings(work: Path) -> Path:
    work.mkdir(parents=True, exist_ok=True)
    (work / "benchmark.toml").write_text(SETTINGS)
    return work / "benchmark.toml"


def write_edges(work: Path, edges: int, members: int, hub: tuple[str, int] | None = None, uuids: bool = False) -> Path:
    """Heavy-tailed edges in no order, with a few repeats.

    `hub` gives that side's member one edge in 50, each with a different neighbour, whom it adds if need be.
    """
    folder = work / f"edges-{edges}-{members}{f'-{hub[0]}' if hub else ''}{'-uuids' if uuids else ''}"
    if (folder / "_SUCCESS").exists():
        return folder
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    # A member's rank in a Pareto law of index 1.5 is uniform cubed. The offset caps the largest audience.
    ids, size = rng.permutation(members), edges // _FILES
    names = pa.array([str(uuid.uuid5(uuid.NAMESPACE_OID, str(k))) for k in range(members if uuids else 0)], pa.string())
    for number in range(_FILES):
        rank = (rng.uniform(0.03, 1, size) ** 3 * members).astype(np.int64)
        score = rng.lognormal(size=size)
        columns = {
            "producer": ids[rank],
            "consumer": ids[::-1][(rng.random(size) ** 1.5 * members).astype(np.int64)],
            "control_score": score,
            "treatment_score": score * np.cbrt(rank + 1.0),
        }
        if hub:
            other = "consumer" if hub[0] == "producer" else "producer"
            columns[hub[0]][::50] = hub[1]
            columns[other][::50] = np.arange(0, size, 50) // 50 * _FILES + number
        if uuids:
            columns |= {side: names.take(columns[side]) for side in ("producer", "consumer")}
        pq.write_table(pa.table(columns), folder / f"part-{number:02}.parquet")
    (folder / "_SUCCESS").touch()
    return folder


def checked_out(commit: str | None, work: Path) -> Path | None:
    """The package as it was at that commit, to be timed beside today's."""
    if commit is None:
        return None
    archive = subprocess.run(["git", "archive", commit, "oasis_spark"], cwd=ROOT, check=True, capture_output=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(work / "earlier", filter="data")
    return work / "earlier"


class Timing(float):
    """Seconds, with the most memory that the process and its children held at once."""

    peak: int


def _memory(process: psutil.Process) -> int:
    total = 0
    with suppress(psutil.Error):
        for each in (process, *process.children(recursive=True)):
            total += each.memory_info().rss
    return total


def timed(*command: str | Path, code: Path | None = None) -> Timing:
    """A whole Python process, Spark's start included. With `code`, it imports the package from that folder."""
    environment = os.environ | ({"PYTHONPATH": str(code)} if code else {})
    began, peak = time.perf_counter(), 0
    process = psutil.Popen([sys.executable, *map(str, command)], stdout=sys.stderr, cwd=code, env=environment)
    while process.poll() is None:
        peak = max(peak, _memory(process))
        with suppress(psutil.TimeoutExpired):
            process.wait(0.5)
    timing = Timing(time.perf_counter() - began)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    timing.peak = peak
    return timing


def show(name: str, seconds: list[float], against: list[float]) -> None:
    runs, peaks = (
        ", ".join(f"{each:.1f}" for each in seconds),
        [each.peak for each in seconds if isinstance(each, Timing)],
    )
    memory = f"  peak {max(peaks) / 1e9:.1f} GB" if peaks else ""
    print(
        f"{name:44} {median(seconds):6.1f} s  {median(seconds) / median(against):5.2f} x  ({runs}){memory}", flush=True
    )


Job = Callable[..., float]  # takes the `code` of `timed`


def against_baseline(
    jobs: dict[str, Job], baseline: str, *tables: str | Path, repeats: int, earlier: Path | None = None
) -> dict[str, list[float]]:
    """The jobs take turns with the baseline, in whichever of its two sessions was quicker in the first round.

    Each job after the first is also shown against that first. Any `earlier` code takes its turns too.
    """
    first = {kind: timed(BASELINES, baseline, kind, *tables) for kind in ("defaults", "ours")}
    quicker = min(first, key=first.__getitem__)
    plain: list[float] = [first[quicker]]
    codes = [None, earlier] if earlier else [None]
    seconds: dict[Path | None, dict[str, list[float]]] = {code: {name: [] for name in jobs} for code in codes}
    for repeat in range(repeats):
        if repeat:
            plain.append(timed(BASELINES, baseline, quicker, *tables))
        for name, job in jobs.items():
            for code in codes:
                seconds[code][name].append(job(code=code))
    show(f"baseline, {quicker} (the other: {max(first.values()):.1f} s)", plain, plain)
    for code, by_job in seconds.items():
        for number, (name, own) in enumerate(by_job.items()):
            show(f"{name}, earlier code" if code else name, own, plain)
            if number:
                show("  over the first job", own, next(iter(by_job.values())))
    return seconds[None]
