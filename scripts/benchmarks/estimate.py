"""`estimate` as a whole process: against one read and group-by of its inputs, and against itself with more to do."""

import argparse
import json
import shutil
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from harness import BASELINES, ROOT, Job, against_baseline, checked_out, timed, write_edges, write_settings

FIRST_DAY, DAYS_IN_A_RUN = np.datetime64("2026-03-02"), 3
TIMES = ["--set=responses.time=day", "--set=feedback.time=day"]
NO_TIMELINE = "--set=estimate.timeline=false"


@dataclass(frozen=True)
class Tables:
    """An experiment whose graph stands still, so that every redesign would give the same tables."""

    folder: Path
    members: int
    edges: int
    runs: int = 6

    @property
    def run_folders(self) -> list[Path]:
        return [self.folder / "design" / str(FIRST_DAY + DAYS_IN_A_RUN * k) for k in range(self.runs)]

    def design(self, *overrides: str) -> None:
        """With any earlier code, whose folders today's can read too."""
        first, *later = self.run_folders
        edges = write_edges(self.folder.parent, self.edges, self.members)
        options = [f"--set={each}" for each in ("solver.method=projection", *overrides)]
        options += ["--config", write_settings(self.folder), "--edges", edges, "--as-of", first.name]
        timed("-m", "oasis_spark", "design", *options, "--skip-existing", "--out", first.parent, code=earlier)
        for run in later:
            manifest = shutil.copytree(first, run, dirs_exist_ok=True) / "manifest.json"
            manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"as_of": run.name}))

    def write(self, name: str, rows: pd.DataFrame, days: np.random.Generator | None = None) -> None:
        """With `days`, each row is given one of the experiment's."""
        if days:
            day = FIRST_DAY + days.integers(DAYS_IN_A_RUN * self.runs, size=len(rows))
            rows = rows.assign(day=pd.array(day, "date32[pyarrow]"))
        rows.to_parquet(self.folder / name, row_group_size=250_000)

    def command(
        self, *options: str | Path, prefix: str = "", names: tuple[str, ...] = ("responses", "feedback")
    ) -> Job:
        tables = [f"--{name}={self.folder / (prefix + name)}" for name in names]
        arguments = [
            "estimate",
            "--design",
            self.folder / "design",
            "--out",
            self.folder / "results",
            *tables,
            *options,
        ]

        def run(code: Path | None) -> float:
            shutil.rmtree(self.folder / "results", ignore_errors=True)
            # Pairs that are drawn afresh are hardly ever in the log, which otherwise points to swapped ids.
            can_accept = "accept:" in ((code or ROOT) / "oasis_spark" / "config.py").read_text()
            accepted = ['--set=accept=["ids_barely_shared"]'] if can_accept else []
            return timed("-m", "oasis_spark", *arguments, *accepted, code=code)

        return run

    def compare(self, jobs: dict[str, Job], *others: Path) -> None:
        stored = [",".join(str(run / table) for run in self.run_folders) for table in ("edges", "members")]
        inputs = [self.folder / "responses", self.folder / "feedback", *others, *stored]
        against_baseline(jobs, "group", *inputs, repeats=given.repeats, earlier=earlier)


def scaled(members: int, edges: int) -> tuple[int, int]:
    return round(members * given.scale), round(edges * given.scale)


def with_logged_feedback(runs: int) -> Tables:
    """Twenty metrics, and feedback only on the design's edges. Each table also has a dated copy."""
    tables, rng = (
        Tables(work / f"logged-{runs}-{given.scale:g}", *scaled(5_000_000, 10_000_000), runs),
        np.random.default_rng(0),
    )
    if not (tables.folder / "traits").exists():
        tables.design()
        metrics = {f"metric_{k}": rng.lognormal(size=tables.members) for k in range(20)}
        responses = pd.DataFrame({"member": rng.permutation(tables.members), **metrics})
        in_arms = [("producer_cell", ">=", 0)]
        edges = pd.read_parquet(tables.run_folders[0] / "edges", columns=["producer", "consumer", "p"], filters=in_arms)
        feedback = edges.assign(feedback=rng.poisson(5 * edges.pop("p")).astype(float))
        for name, rows in (("responses", responses), ("feedback", feedback)):
            tables.write(name, rows)
            tables.write(f"dated-{name}", rows, rng)
        write_traits(tables, rng)
    return tables


def with_observed_feedback(runs: int, size: int = 1) -> Tables:
    """Three metrics, and feedback on pairs drawn afresh. All rows are dated, and are of members in arms."""
    tables = Tables(work / f"observed-{size}-{runs}-{given.scale:g}", *scaled(200_000 * size, 2_000_000 * size), runs)
    rng, members = np.random.default_rng(0), tables.members
    if not (tables.folder / "traits").exists():
        tables.design("compensation.new_edges=true", "compensation.jitter=0.3")
        everyone = pd.read_parquet(tables.run_folders[0] / "members", columns=["member", "arm"])
        in_arms, rows = np.sort(everyone.dropna().member.to_numpy(int)), 15 * members
        metrics = {f"metric_{k}": rng.lognormal(size=rows) for k in range(3)}
        tables.write("responses", pd.DataFrame({"member": rng.choice(in_arms, rows), **metrics}), rng)
        producer = rng.permutation(in_arms)[(rng.uniform(0.03, 1, rows) ** 3 * len(in_arms)).astype(np.int64)]
        pairs = {"producer": producer, "consumer": rng.integers(members, size=rows)}
        tables.write("feedback", pd.DataFrame({**pairs, "feedback": 1.0 + rng.poisson(1, rows)}), rng)
        write_traits(tables, rng)
    return tables


def write_traits(tables: Tables, rng: np.random.Generator) -> None:
    popularity = 1 / np.arange(1, 31)
    country = rng.choice([f"country {k}" for k in range(30)], tables.members, p=popularity / popularity.sum())
    traits = {"member": np.arange(tables.members), "country": country, "tenure": rng.lognormal(size=tables.members)}
    tables.write("traits", pd.DataFrame(traits))


def observed() -> None:
    tables = with_observed_feedback(runs=given.runs)
    for name in ("responses", "feedback"):
        tables.write(f"text-{name}", pd.read_parquet(tables.folder / name).astype({"day": str}))
    plain, as_text = (tables.command(*TIMES, NO_TIMELINE, prefix=prefix) for prefix in ("", "text-"))
    tables.compare({"observed feedback": plain, "dates as text": as_text})


def observed_more() -> None:
    tables = with_observed_feedback(runs=given.runs)
    jobs = {"observed feedback": tables.command(*TIMES, NO_TIMELINE), "timeline": tables.command(*TIMES)}
    tables.compare(jobs | {"api": partial(timed, BASELINES, "api", "defaults", tables.folder)})


def observed_24() -> None:
    tables = with_observed_feedback(runs=24)
    tables.compare({"24 runs": tables.command(*TIMES, NO_TIMELINE), "timeline": tables.command(*TIMES)})


def observed_large() -> None:
    tables = with_observed_feedback(size=10, runs=given.runs)
    traits = tables.folder / "traits"
    ours = tables.command(*TIMES, NO_TIMELINE, "--traits", traits, '--set=estimate.moderators=["tenure"]')
    tables.compare({"ten times the size, with a moderator": ours}, traits)


def logged() -> None:
    tables = with_logged_feedback(given.runs)
    tables.compare({"logged edges": tables.command(), "timeline": tables.command(*TIMES, prefix="dated-")})


def segments() -> None:
    tables = with_logged_feedback(given.runs)
    options = ["--traits", tables.folder / "traits", '--set=estimate.segments=["country", "producer_size"]']
    tables.compare({"logged edges": tables.command(), "segments": tables.command(*options)})


def placed() -> None:
    """Placement has one run and no edges. Each member has a row of 20 metrics."""
    tables, rng = Tables(work / "placed", *scaled(5_000_000, 0), runs=1), np.random.default_rng(0)
    tables.folder.mkdir(parents=True, exist_ok=True)
    members = pd.DataFrame({"member": np.arange(tables.members)})
    tables.write("members", members)
    tables.write("responses", members.assign(**{f"metric_{k}": rng.normal(5, 1, tables.members) for k in range(20)}))
    [run], options = tables.run_folders, ["--set=compensation.method=placement", "--set=compensation.rate=1"]
    options += ["--config", write_settings(tables.folder), "--members", tables.folder / "members", "--as-of", run.name]
    timed("-m", "oasis_spark", "design", *options, "--skip-existing", "--out", run.parent)
    ours = tables.command(names=("responses",))
    against_baseline({"placement": ours}, "group", tables.folder / "responses", run / "members", repeats=given.repeats)


CASES = {
    case.__name__: case for case in (observed, observed_more, observed_24, observed_large, logged, segments, placed)
}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", nargs="*", default=list(CASES), help=f"any of: {', '.join(CASES)}")
parser.add_argument("--work", type=Path, default=Path("build/bench"))
parser.add_argument("--repeats", type=int, default=3)
parser.add_argument("--scale", type=float, default=1.0, help="multiplies every table's size, for a quick trial")
parser.add_argument("--runs", type=int, default=6, help="of the experiment, except in observed_24")
parser.add_argument("--beside", metavar="COMMIT", help="also time the code of that commit")
given = parser.parse_args()
work = given.work.resolve()
earlier = checked_out(given.beside, work)
for case in given.cases:
    CASES[case]()
