"""The public functions, one for each command."""

import datetime as dt
import os
import posixpath
import shlex
import uuid
from collections.abc import Iterable
from dataclasses import asdict
from pkgutil import resolve_name
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from oasis_spark.api.arguments import (
    Path,
    Settings,
    Table,
    Tables,
    as_config,
    as_date,
    as_members,
    as_request,
    as_source,
    as_sources,
    command,
    with_recorded,
)
from oasis_spark.api.results import (
    CHECK,
    ESTIMATE,
    PROFILE,
    SIMULATE,
    Check,
    Design,
    Draft,
    Estimate,
    Profile,
    Simulation,
    open_results,
    to_csv,
    to_frame,
)
from oasis_spark.checking.served import Request as CheckRequest
from oasis_spark.common.records import to_json
from oasis_spark.config import Config, usable_day
from oasis_spark.design import assignment
from oasis_spark.design import job as design_job
from oasis_spark.drafting.draft import draft_summary, to_text
from oasis_spark.drafting.job import draft_settings
from oasis_spark.drafting.others import Others
from oasis_spark.errors import InputError
from oasis_spark.experiment.life import Ending, ending_of, story
from oasis_spark.experiment.manifest import parse_manifest
from oasis_spark.experiment.results import ResultsFolder
from oasis_spark.experiment.runs import Run, current_run, list_runs, open_runs, pending_swaps
from oasis_spark.experiment.stop import dated_folders, read_stop, stop_experiment
from oasis_spark.readout import job as readout_job
from oasis_spark.readout.experiment import Published
from oasis_spark.readout.inputs import Sources
from oasis_spark.readout.results import TimelineEffect
from oasis_spark.readout.served import Served
from oasis_spark.report.check import Checked
from oasis_spark.report.estimate import estimate_report, estimate_summary
from oasis_spark.report.profile import profile_report
from oasis_spark.report.reporter import reporter_of
from oasis_spark.report.simulate import simulate_report, simulation_summary
from oasis_spark.runtime.files import ArrowStore, Store
from oasis_spark.runtime.memory import Cache
from oasis_spark.runtime.platforms import require_supported
from oasis_spark.runtime.session import bounded_batches
from oasis_spark.runtime.store import replace_table, require_ours, require_shared, store_for
from oasis_spark.settings import build_config, merge
from oasis_spark.simulation import job as simulation_job
from oasis_spark.simulation.rehearsal import Rehearsal, rehearse
from oasis_spark.stats.effects import Effect
from oasis_spark.stats.power import LaunchChance, Need, Performance
from oasis_spark.stats.segments import SegmentEffect

# ----------------------------------------------------------------------------------------------------------------------
# `init`.


def _require_free(store: Store, path: str) -> None:
    if not posixpath.basename(path):
        raise InputError(f'--out is "{path}". Name the file to write, such as experiment.toml.')
    if store.exists(path):
        raise InputError(f"{path}: exists, and init replaces nothing. Move it, or choose another --out.")


@command
def init(
    spark: SparkSession,
    edges: Table,
    *,
    responses: Tables = (),
    feedback: Table | None = None,
    traits: Tables = (),
    served: Table | None = None,
    as_of: dt.date | str | None = None,
    overrides: Iterable[str] = (),
    out: Path | None = None,
) -> Draft:
    """Look at the tables, and draft commented settings for them. `overrides` correct its guesses."""
    others = Others(as_sources(responses), as_sources(traits), as_source(feedback), as_source(served))
    store, source, path = store_for(spark), as_source(edges), None if out is None else os.fspath(out)
    stem, folder = "experiment", None
    if path is not None:
        _require_free(store, path)
        stem, folder = posixpath.splitext(path)[0], store.folder_for_output(posixpath.dirname(path) or ".")
    with Cache() as cache, bounded_batches(spark):
        day = None if as_of is None else as_date(as_of)
        found = draft_settings(spark, source, others, posixpath.basename(stem), day, list(overrides), cache)
        if folder and found.members is not None:
            _require_free(store, groups := f"{stem}-members")
            require_shared(spark, store, folder)
            found.members.write.parquet(store.for_spark(groups))
            whole = store.entry(groups)
            assert whole is not None
            reason = "The groups, for every design. The ranker must look them up in each run's members/."
            found.draft.set("members.table", whole.path.removeprefix("file:"), reason)

    words = ["oasis", "design", "--config", path or "FILE", "--edges", source if isinstance(source, str) else "TABLE"]
    words += ["--as-of", found.as_of.isoformat()] if found.as_of else []
    dry_run = shlex.join([*words, "--dry-run"])
    text = to_text(
        found.draft, "Written by oasis init. Check each guess, since the comments say what it rests on.", dry_run
    )
    if path:
        _require_free(store, path)  # again, since reading the table takes a while
        store.publish(f"{folder}/{posixpath.basename(path)}", text.encode())
    summary = draft_summary(found.draft, found.share, found.warnings, dry_run)
    config = build_config(found.draft.settings, (), "settings")
    return Draft(config, text, found.as_of, found.draft.questions, found.members, summary)


# ----------------------------------------------------------------------------------------------------------------------
# `assign`, `design`, `dry_run`, `stop` and `status`: all that writes or lists an experiment's folder.


@command
def assign(spark: SparkSession, members: Table, config: Settings, *, out: Path | None = None) -> DataFrame:
    """Return each member's group and arm, before any edge is known. The whole compensation pool is the group `pool`."""
    config, store = as_config(config), store_for(spark)
    folder = None if out is None else store.folder_for_output(os.fspath(out))
    with Cache() as cache:
        assigned = assignment.assign(spark, as_members(members), config, cache)
        if folder is None:
            return assigned
        path = f"{folder}/members"
        require_ours(spark, store, path, {"member", "group", "arm", "cluster"}, "an earlier assignment")
        if store.exists(path):
            assignment.require_replaceable(spark, path, assigned)
        return replace_table(store, assigned, path)


@command
def design(
    spark: SparkSession,
    edges: Table | None,
    config: Settings,
    *,
    members: Table | None = None,
    as_of: dt.date | str | None = None,
    out: Path | None = None,
    overwrite: bool = False,
    skip_existing: bool = False,
) -> Design:
    """Design and audit one run. With `out` it is published there. Without, its tables are left cached.

    If the date has a run, `overwrite` replaces it, `skip_existing` returns it as it is, and otherwise it is an error.
    """
    if overwrite and skip_existing:
        raise InputError("--overwrite and --skip-existing contradict each other. Leave one out.")
    request = as_request(spark, edges, members, as_config(config), as_of)
    if out is None:
        tables, manifest = design_job.design_unpublished(request)
        return Design(tables, manifest.to_dict())
    if skip_existing and (run := design_job.existing_run(request, os.fspath(out))):
        tables = {name: run.table(spark, name) for name in run.table_names}
    else:
        report = reporter_of(request.config.kind).design_report
        run, tables = design_job.design_and_publish(request, os.fspath(out), overwrite, report)
    return Design(tables, run.manifest.to_dict(), run.path)


@command
def dry_run(
    spark: SparkSession,
    edges: Table | None,
    config: Settings,
    *,
    members: Table | None = None,
    as_of: dt.date | str | None = None,
    out: Path | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Check all that `design` would, and return the counts, the groups and the problem's size. Writes nothing."""
    request = as_request(spark, edges, members, as_config(config), as_of)
    return design_job.dry_run(request, None if out is None else os.fspath(out), overwrite).to_dict()


def stop(
    spark: SparkSession | None, design: Path, *, reason: str = "", as_of: dt.date | str | None = None
) -> dict[str, str]:
    """Stop an experiment for good, and return when and why it was stopped. Nothing is deleted.

    With None for `spark`, the folder is reached through PyArrow's file systems.
    """
    return stop_experiment(store_for(spark) if spark else ArrowStore(), os.fspath(design), reason, as_of).to_dict()


_STATUS = {"as_of": "string", "state": "string", "run_id": "string", "edges": "long", "boosts": "long"}
_STATUS |= {"solver": "string", "warnings": "long", "traffic": "double", "events": "string"}


def status(spark: SparkSession, folder: Path, *, as_of: dt.date | str | None = None) -> DataFrame:
    """Return a row for each date in an experiment's folder, and one for its end if it has one.

    Until then one run is `current`: the latest that is not after `as_of`.
    """
    require_supported(spark)
    store, path = store_for(spark), os.fspath(folder).rstrip("/")
    if not path or not store.exists(path):
        raise InputError(f"{path}: no such folder. Give the --out of oasis design.")
    runs, today, stopped = list_runs(store, path), as_date(as_of), read_stop(store, path)
    states = {date: "incomplete" for date in dated_folders(store, path) if not stopped or date != str(stopped.day)}
    states |= dict.fromkeys(pending_swaps(store, path), "being replaced")
    rows: dict[str, dict[str, Any]] = {date: {"as_of": date, "state": state} for date, state in states.items()}
    ending = ending_of(runs, stopped)
    is_over = ending is not None and (stopped is not None or ending.last_day < today)
    for before, run in zip([None, *runs], runs, strict=False):
        manifest = run.manifest
        if is_over:
            state = "cancelled" if ending and run.as_of > ending.time.date() else "past"
        else:
            state = "current" if run is current_run(runs, today) else "scheduled" if run.as_of > today else "past"
        rows[manifest.as_of] = manifest.status_cells | {
            "as_of": manifest.as_of,
            "state": state,
            "run_id": manifest.run_id,
            "warnings": len(manifest.warnings),
            "traffic": manifest.config.traffic,
            "events": story(before.manifest if before else None, manifest),
        }
    listed = list(rows.values())
    if ending and is_over:
        state, events = ("ended", "reached its end") if ending.is_by_date else ("stopped", str(stopped))
        listed.append({"as_of": str(ending.time.date()), "state": state, "traffic": 0.0, "events": events})
    cells = [tuple(map(row.get, _STATUS)) for row in sorted(listed, key=lambda row: row["as_of"])]
    return spark.createDataFrame(cells, ", ".join(f"{name} {kind}" for name, kind in _STATUS.items()))


# ----------------------------------------------------------------------------------------------------------------------
# `check`.


def _as_time(since: dt.date | str) -> dt.datetime:
    """Return the time in UTC. A time without a zone is taken to be in UTC already."""
    try:
        time = dt.datetime.fromisoformat(str(since))
        usable_day(time.date())
    except ValueError:
        raise InputError(f'--since is "{since}". Write it as YYYY-MM-DD, or as YYYY-MM-DDTHH:MM.') from None
    return time.astimezone(dt.UTC) if time.tzinfo else time


def _runs(store: Store, design: str) -> tuple[list[Run], Run | None, str]:
    """Return the experiment's runs, any that `design` names by its own folder, and the experiment's folder."""
    runs, folder = open_runs(store, design)
    if runs[-1].path != store.for_spark(design.rstrip("/")):
        return runs, None, folder
    [only] = runs
    others = [run for run in list_runs(store, folder) if run.as_of != only.as_of]
    same = [run for run in others if run.manifest.settings["name"] == only.manifest.settings["name"]]
    return sorted([only, *same], key=lambda run: run.as_of), only, folder


def _ending(spark: SparkSession, runs: list[Run], folder: str | None) -> Ending | None:
    return ending_of(runs, read_stop(store_for(spark), folder) if folder else None)


def _checked(request: CheckRequest) -> Checked:
    config = request.config
    if config.kind.checker is None:
        raise InputError(f'compensation.method is "{config.compensation.method}", which has nothing to check.')
    checked: Checked = resolve_name(config.kind.checker)(request)
    return checked


@command
def check(
    spark: SparkSession,
    design: Path,
    served: Table,
    *,
    since: dt.date | str | None = None,
    config: Settings | None = None,
    overrides: Iterable[str] = (),
    out: Path | None = None,
) -> Check:
    """Hold a sample of the ranker's own log against the design. Rows that disagree are a result, and not an error."""
    runs, only, folder = _runs(store_for(spark), os.fspath(design))
    settings = with_recorded(spark, (only or runs[-1]).manifest, config, overrides)
    results = open_results(spark, out, CHECK)
    start, ending = None if since is None else _as_time(since), _ending(spark, runs, folder)
    checked = _checked(CheckRequest(spark, runs, only, as_source(served), settings, start, ending=ending))
    found = checked.findings
    if results:
        results.publish({"check.json": to_json(found.to_dict())})
    rows = [(mistake.code, mistake.rows, mistake.message) for mistake in found.mistakes]
    mistakes = spark.createDataFrame(rows, "code string, rows long, message string")
    return Check(not checked.problems, mistakes, found.to_dict(), checked.summary, checked.problems)


# ----------------------------------------------------------------------------------------------------------------------
# `estimate`.


def _published(
    spark: SparkSession, design: Path | Design, settings: Settings | None, overrides: Iterable[str]
) -> Published:
    if isinstance(design, Design):
        run, folder = Run(design.path or "", parse_manifest(design.manifest)), design.path
        tables = {(run.path, name): table for name, table in design.tables.items()}
        runs, folder = [run], folder and folder.rpartition("/")[0]
    else:
        (runs, folder), tables = open_runs(store_for(spark), os.fspath(design)), {}
    config = with_recorded(spark, runs[-1].manifest, settings, overrides)
    return Published(spark, runs, config, folder, _ending(spark, runs, folder), tables=tables)


def _served(published: Published, log: Table) -> Served:
    """Hold the ranker's log against the design, on the days that may be read out."""
    if not published.runs[0].path:
        raise InputError("--served is given, but no ranker can have served this design. Publish it with --out.")
    spark, runs, config, last_day = published.spark, published.runs, published.config, published.as_dated().days.last
    return _checked(CheckRequest(spark, runs, None, as_source(log), config, None, last_day, is_for_readout=True)).served


def _expected_files(config: Config) -> list[str]:
    """Return those of the optional files that these settings ask for."""
    asked = {
        "decision.json": config.decision,
        "segments.csv": config.estimate.segments,
        "timeline.csv": config.responses.time and config.estimate.timeline,
        "periods.csv": config.responses.time and config.estimate.timeline,
    }
    return [name for name, is_asked in asked.items() if is_asked]


@command
def estimate(
    spark: SparkSession,
    design: Path | Design,
    responses: Tables,
    *,
    feedback: Table | None = None,
    traits: Tables | None = None,
    served: Table | None = None,
    config: Settings | None = None,
    overrides: Iterable[str] = (),
    out: Path | None = None,
) -> Estimate:
    """Read an experiment out. `config` and `overrides` go on top of the settings that the design recorded."""
    published = _published(spark, design, config, overrides)
    results = open_results(spark, out, ESTIMATE, _expected_files(published.config))
    known = None if traits is None else as_sources(traits) or None
    log = None if served is None else _served(published, served)
    found = readout_job.estimate(published, Sources(as_sources(responses), known, as_source(feedback), log))
    diagnostics, decision = found.diagnostics.to_dict(), found.decision.to_dict() if found.decision else None
    if results:
        files = {
            "decision.json": to_json(decision) if decision else None,
            "segments.csv": None if found.segments is None else to_csv(found.segments, SegmentEffect),
            "timeline.csv": None if found.timeline is None else to_csv(found.timeline, TimelineEffect),
            "periods.csv": to_csv(found.periods, Effect) if found.periods else None,
            "costs.csv": to_csv(found.costs, Effect) if found.costs else None,
            "report.html": estimate_report(found).encode(),
            "diagnostics.json": to_json(diagnostics),
            "effects.csv": to_csv(found.effects, Effect),
        }
        results.publish(files)
    return Estimate(
        to_frame(spark, found.effects, Effect),
        diagnostics,
        estimate_summary(found),
        segments=None if found.segments is None else to_frame(spark, found.segments, SegmentEffect),
        timeline=None if found.timeline is None else to_frame(spark, found.timeline, TimelineEffect),
        decision=decision,
        periods=to_frame(spark, found.periods, Effect) if found.periods else None,
        costs=to_frame(spark, found.costs, Effect) if found.costs else None,
    )


# ----------------------------------------------------------------------------------------------------------------------
# `simulate`.


@command
def simulate(
    spark: SparkSession,
    edges: Table | None = None,
    config: Settings | None = None,
    *,
    members: Table | None = None,
    responses: Tables | None = None,
    study: str | None = None,
    repeats: int | None = None,
    as_of: dt.date | str | None = None,
    overrides: Iterable[str] = (),
    out: Path | None = None,
) -> Simulation:
    """Rehearse on `edges` with `config`, or run the built-in `study` "paper", "designs" or "feeds".

    With `responses`, real metrics from before the experiment, it runs A/A tests on them and plans its size.
    """
    has_graph = edges is not None or (members is not None and not study)
    if study not in (None, *simulation_job.STUDIES) or (study is None) != has_graph or (has_graph and config is None):
        raise InputError("simulate takes one of: --paper, --designs, --feeds, or both --config and --edges.")
    if study and members is not None:
        raise InputError("--members goes with --edges. A built-in study makes its own members.")
    if study and responses is not None:
        raise InputError("--responses goes with --edges. A built-in study makes its own responses.")
    repeats = repeats if repeats is not None else 500 if study == "paper" or responses is not None else 200
    if not 1 <= repeats <= 100_000:
        raise InputError(f"--repeats is {repeats}. It must be from 1 to 100,000.")
    given = as_config(config).given() if config is not None else simulation_job.BUILT_IN
    if study == "feeds" and config is None:
        given = merge(given, simulation_job.STEERED)
    request = as_request(
        spark, edges, members, build_config(merge(simulation_job.QUICK, given), overrides, "settings"), as_of
    )
    if study and request.config.compensation.method != "boosts":
        raise InputError("The built-in studies are of boosts. To rehearse placement, pass your log as --edges.")
    expected = {
        "planning.csv": responses is not None,
        "launch_chances.csv": responses is not None and request.config.decision,
    }
    results = open_results(spark, out, SIMULATE, [name for name, is_expected in expected.items() if is_expected])
    if study:
        found = Rehearsal(simulation_job.STUDIES[study](spark, repeats, request.config))
    else:
        found = rehearse(request, None if responses is None else as_sources(responses), repeats)
    rows, needs, settings = found.summary, found.needs, request.config.estimate
    chances = found.launch_chances
    summary = simulation_summary(
        rows, found.warnings, settings.confidence, settings.estimator, found.notes, needs, chances
    )
    if results:
        files = {
            "planning.csv": None if needs is None else to_csv(needs, Need),
            "launch_chances.csv": None if chances is None else to_csv(chances, LaunchChance),
            "report.html": simulate_report(rows, summary, settings.confidence, request.config.kind.estimators).encode(),
            "summary.csv": to_csv(rows, Performance),
        }
        results.publish(files)
    warnings = [asdict(notice) for notice in found.warnings]
    planning = None if needs is None else to_frame(spark, needs, Need)
    launch_chances = None if chances is None else to_frame(spark, chances, LaunchChance)
    return Simulation(to_frame(spark, rows, Performance), warnings, summary, planning, launch_chances)


# ----------------------------------------------------------------------------------------------------------------------
# `profile`.


def _require_replaceable(spark: SparkSession, results: ResultsFolder) -> None:
    """Refuse an `out` whose clusters this command may not replace.

    Clusters are ours only beside the `profile.json` that was written with them.
    """
    store, path = results.store, f"{results.folder}/clusters"
    if store.exists(path) and "profile.json" not in results.replaceable(()):
        raise InputError(f"{path}: exists, and is not an earlier profile's. Move it, or choose another --out.")
    require_ours(spark, store, path, {"member", "cluster"}, "an earlier profile's")


@command
def profile(
    spark: SparkSession, edges: Table, config: Settings, *, as_of: dt.date | str | None = None, out: Path | None = None
) -> Profile:
    """Find the graph's clusters and recommend a design. The session must have the GraphFrames jar."""
    from oasis_spark.graph import profile as graph_profile

    request = as_request(spark, edges, None, as_config(config), as_of)
    results = open_results(spark, out, PROFILE)
    if results is None:
        return Profile(*graph_profile.profile(request, None))
    store, folder = results.store, results.folder
    _require_replaceable(spark, results)
    require_shared(spark, store, folder)
    scratch = f"{folder}/_scratch-{uuid.uuid4().hex}"
    try:
        clusters, summary = graph_profile.profile(request, scratch)
        files = {"report.html": profile_report(summary).encode(), "profile.json": to_json(summary)}
        with results.locked() as lock:
            results.replaceable(files)
            _require_replaceable(spark, results)
            clusters = replace_table(store, clusters, f"{folder}/clusters")
            results.publish_holding(lock, files)
    finally:
        store.delete(scratch)
    return Profile(clusters, summary)
