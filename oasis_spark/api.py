"""The public API: one function for each command, on the caller's SparkSession.

A table is a DataFrame, a path or `table:NAME`. Edges may also be a GraphFrame. Bad input raises `InputError`.
Each function returns its result, and also writes what the command writes if it is given `out`.
"""

import datetime as dt
import os
import uuid
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from oasis_spark.config import Config
from oasis_spark.design import groups
from oasis_spark.design import job as design_job
from oasis_spark.errors import AuditError, InputError
from oasis_spark.estimation import job as estimation_job
from oasis_spark.estimation.experiment import Experiment, Period, open_runs
from oasis_spark.inference.effects import Effect
from oasis_spark.report import pages, words
from oasis_spark.simulation import job as simulation_job
from oasis_spark.simulation.studies import Row
from oasis_spark.tables.cache import Cache
from oasis_spark.tables.experiment import (
    TABLES,
    current_run,
    dated_folders,
    days_in_force,
    list_runs,
    pending_swaps,
    to_json,
)
from oasis_spark.tables.reader import Source, refusing_damaged_files
from oasis_spark.tables.results import to_csv, to_frame
from oasis_spark.tables.settings import build_config, frozen_changes, load_config, merge, read_settings
from oasis_spark.tables.store import Store, has_context, literal, store_for

__all__ = [
    "AuditError",
    "Config",
    "Design",
    "Estimate",
    "InputError",
    "Profile",
    "Simulation",
    "assign",
    "design",
    "dry_run",
    "estimate",
    "load_config",
    "profile",
    "simulate",
    "status",
]

Path = str | os.PathLike[str]
Table = Path | DataFrame
Settings = Path | Mapping[str, Any] | Config


@dataclass(frozen=True)
class Design:
    members: DataFrame
    edges: DataFrame
    boosts: DataFrame
    producers: DataFrame
    manifest: dict[str, Any] = field(repr=False)
    path: str | None = None  # the run's folder, if it was published

    def _repr_html_(self) -> str:
        return pages.notebook(words.design_summary(self.manifest))


@dataclass(frozen=True)
class Estimate:
    effects: DataFrame
    diagnostics: dict[str, Any] = field(repr=False)
    _summary: words.Summary = field(repr=False)

    def _repr_html_(self) -> str:
        return pages.notebook(self._summary)


@dataclass(frozen=True)
class Simulation:
    summary: DataFrame
    warnings: list[dict[str, str]]
    _summary: words.Summary = field(repr=False)

    def _repr_html_(self) -> str:
        return pages.notebook(self._summary)


@dataclass(frozen=True)
class Profile:
    clusters: DataFrame
    summary: dict[str, Any] = field(repr=False)

    def _repr_html_(self) -> str:
        return pages.notebook(words.profile_summary(self.summary))


def _config(settings: Settings) -> Config:
    return settings if isinstance(settings, Config) else load_config(settings)


def _source(table: Any) -> Source:
    return os.fspath(table) if isinstance(table, str | os.PathLike) else table


def _is_graph(table: Any) -> bool:
    return any(kind.__name__ == "GraphFrame" for kind in type(table).__mro__)


def _members(table: Any) -> Source:
    return table.vertices.withColumnRenamed("id", "member") if _is_graph(table) else _source(table)


def _request(
    spark: SparkSession, edges: Any, members: Any, config: Config, as_of: dt.date | str | None
) -> design_job.Request:
    if not has_context(spark):
        raise InputError(
            "This needs a SparkContext, for its RDDs and Hadoop's file systems, and Spark Connect has none. Run it with"
            " spark-submit or on a classic session. Only assign, estimate and status work over Spark Connect."
        )
    if _is_graph(edges):
        # In a bipartite graph an id does not say which side its vertex is on.
        members = edges if members is None and not config.edges.bipartite else members
        ends = {"src": config.edges.producer, "dst": config.edges.consumer}
        edges = edges.edges.withColumns({name: edges.edges[end] for end, name in ends.items()})
    return design_job.Request(
        spark, _source(edges), None if members is None else _members(members), config, _date(as_of)
    )


def _date(day: dt.date | str | None) -> dt.date:
    try:
        return dt.date.fromisoformat(str(day)) if day is not None else dt.datetime.now(dt.UTC).date()
    except ValueError:
        raise InputError(f'--as-of is "{day}". Write it as YYYY-MM-DD.') from None


def _output(spark: SparkSession, out: Path | None) -> tuple[Store, str | None]:
    store = store_for(spark)
    return store, None if out is None else store.folder_for_output(os.fspath(out))


def _replace_table(store: Store, frame: DataFrame, path: str) -> DataFrame:
    """The old table goes only once the new one is whole, and may itself be the input."""
    staged = f"{path}.partial-{uuid.uuid4().hex}"
    try:
        frame.write.parquet(staged)
        store.delete(path)
        store.rename(staged, path)
    finally:
        store.delete(staged)
    return frame.sparkSession.read.parquet(literal(path))


@refusing_damaged_files()
def assign(spark: SparkSession, members: Table, config: Settings, *, out: Path | None = None) -> DataFrame:
    """Each member's group and arm, before any edge is known. The whole compensation pool is the group `pool`."""
    config = _config(config)
    with Cache() as cache:
        assigned = groups.assign(spark, _members(members), config, cache)
        store, folder = _output(spark, out)
        if folder is None:
            return assigned
        path = f"{folder}/members"
        if store.exists(path):
            groups.require_replaceable(spark, path, assigned)
        return _replace_table(store, assigned, path)


@refusing_damaged_files()
def design(
    spark: SparkSession,
    edges: Table,
    config: Settings,
    *,
    members: Table | None = None,
    as_of: dt.date | str | None = None,
    out: Path | None = None,
    overwrite: bool = False,
) -> Design:
    """Design and audit one run. With `out` it is published there. Without, its four tables are left cached."""
    request = _request(spark, edges, members, _config(config), as_of)
    if out is None:
        tables, manifest = design_job.design_unpublished(request)
        return Design(**tables, manifest=manifest, path=None)
    run = design_job.design_and_publish(request, os.fspath(out), overwrite, pages.design_report)
    return Design(**{name: run.table(spark, name) for name in TABLES}, manifest=run.manifest, path=run.path)


@refusing_damaged_files()
def dry_run(
    spark: SparkSession,
    edges: Table,
    config: Settings,
    *,
    members: Table | None = None,
    as_of: dt.date | str | None = None,
    out: Path | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Check all that `design` would, and return the counts, the groups and the problem's size. Writes nothing."""
    request = _request(spark, edges, members, _config(config), as_of)
    return design_job.dry_run(request, None if out is None else os.fspath(out), overwrite)


def _experiment(
    spark: SparkSession, design: Path | Design, settings: Settings | None, overrides: Iterable[str]
) -> Experiment:
    if isinstance(design, Design):
        parts, folder = (
            [(design.manifest, design.members, design.edges)],
            design.path and design.path.rpartition("/")[0],
        )
    else:
        runs, folder = open_runs(spark, os.fspath(design))
        parts = [(run.manifest, run.table(spark, "members"), run.table(spark, "edges")) for run in runs]
    recorded, label = parts[-1][0]["settings"], "settings"
    if isinstance(settings, Config):
        settings = settings.model_dump(exclude_none=True, exclude_unset=True)
    elif isinstance(settings, str | os.PathLike):
        label = os.fspath(settings)
        settings = read_settings(label, spark)
    config = build_config(merge(recorded, settings or {}), overrides, label)
    if changes := frozen_changes(build_config(recorded, (), "manifest.json"), config):
        raise InputError(
            *(
                f"{label}: in the design, {change}. Use the design's settings, or give only [estimate]."
                for change in changes
            )
        )
    days = days_in_force([dt.date.fromisoformat(part[0]["as_of"]) for part in parts], config.estimate.last_day)
    return Experiment(
        [Period(*part, length) for part, length in zip(parts, days, strict=True) if length], config, folder
    )


@refusing_damaged_files()
def estimate(
    spark: SparkSession,
    design: Path | Design,
    responses: Table,
    *,
    feedback: Table | None = None,
    config: Settings | None = None,
    overrides: Iterable[str] = (),
    out: Path | None = None,
) -> Estimate:
    """Read an experiment out. `config` and `overrides` go on top of the settings that the design recorded."""
    experiment = _experiment(spark, design, config, overrides)
    rows, diagnostics = estimation_job.estimate(spark, experiment, _source(responses), _source(feedback))
    store, folder = _output(spark, out)
    if folder:
        report = pages.estimate_report(rows, diagnostics).encode()
        store.publish_all(
            folder,
            {"report.html": report, "diagnostics.json": to_json(diagnostics), "effects.csv": to_csv(rows, Effect)},
        )
    return Estimate(to_frame(spark, rows, Effect), diagnostics, words.estimate_summary(rows, diagnostics))


@refusing_damaged_files()
def simulate(
    spark: SparkSession,
    edges: Table | None = None,
    config: Settings | None = None,
    *,
    study: str | None = None,
    repeats: int | None = None,
    as_of: dt.date | str | None = None,
    overrides: Iterable[str] = (),
    out: Path | None = None,
) -> Simulation:
    """Rehearse on `edges` with `config`, or run the built-in `study` "paper" or "designs"."""
    if (
        study not in (None, "paper", "designs")
        or (study is None) == (edges is None)
        or (edges is not None and config is None)
    ):
        raise InputError("simulate takes one of: --paper, --designs, or both --config and --edges.")
    repeats = repeats if repeats is not None else 500 if study == "paper" else 200
    if not 1 <= repeats <= 100_000:
        raise InputError(f"--repeats is {repeats}. It must be from 1 to 100,000.")
    given = (
        _config(config).model_dump(exclude_none=True, exclude_unset=True)
        if config is not None
        else simulation_job.BUILT_IN
    )
    request = _request(
        spark, edges, None, build_config(merge(simulation_job.QUICK, given), overrides, "settings"), as_of
    )
    store, folder = _output(spark, out)
    if study:
        run = simulation_job.paper_study if study == "paper" else simulation_job.design_study
        rows, warnings = run(spark, repeats, request.config), []
    else:
        rows, notices = simulation_job.rehearsal(request, repeats)
        warnings = [asdict(notice) for notice in notices]
    summary = words.simulation_summary(
        rows, warnings, request.config.estimate.confidence, request.config.estimate.estimator
    )
    if folder:
        report = pages.simulate_report(rows, summary, request.config.estimate.confidence).encode()
        store.publish_all(folder, {"report.html": report, "summary.csv": to_csv(rows, Row)})
    return Simulation(to_frame(spark, rows, Row), warnings, summary)


@refusing_damaged_files()
def profile(
    spark: SparkSession, edges: Table, config: Settings, *, as_of: dt.date | str | None = None, out: Path | None = None
) -> Profile:
    """Find the graph's clusters and recommend a design. The session must have the GraphFrames jar."""
    from oasis_spark.graph import profile as graph_profile  # nothing else imports GraphFrames

    request = _request(spark, edges, None, _config(config), as_of)
    store, folder = _output(spark, out)
    if folder is None:
        return Profile(*graph_profile.profile(request, None))
    scratch = f"{folder}/_scratch-{uuid.uuid4().hex}"
    try:
        clusters, summary = graph_profile.profile(request, scratch)
        clusters = _replace_table(store, clusters, f"{folder}/clusters")
    finally:
        store.delete(scratch)
    store.publish_all(folder, {"report.html": pages.profile_report(summary).encode(), "profile.json": to_json(summary)})
    return Profile(clusters, summary)


def status(spark: SparkSession, folder: Path, *, as_of: dt.date | str | None = None) -> DataFrame:
    """A row for each date in an experiment's folder. One run is `current`: the latest that is not after `as_of`."""
    store, path = store_for(spark), os.fspath(folder).rstrip("/")
    if not path or not store.exists(path):
        raise InputError(f"{path}: no such folder. Give the --out of oasis design.")
    runs, today = list_runs(store, path), _date(as_of)
    rows: dict[str, tuple[Any, ...]] = {date: ("incomplete", *[None] * 5) for date in dated_folders(store, path)}
    rows |= {date: ("being replaced", *[None] * 5) for date in pending_swaps(store, path)}
    for run in runs:
        state = "current" if run is current_run(runs, today) else "scheduled" if run.as_of > today else "past"
        manifest = run.manifest
        figures = (
            manifest["counts"]["edges"],
            manifest["counts"]["boosts"],
            manifest["solver"]["status"],
            len(manifest["warnings"]),
        )
        rows[manifest["as_of"]] = (state, manifest["run_id"], *figures)
    schema = "as_of string, state string, run_id string, edges long, boosts long, solver string, warnings long"
    return spark.createDataFrame([(date, *row) for date, row in sorted(rows.items())], schema)
