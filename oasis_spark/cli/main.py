"""The commands. `oasis` and the scripts in jobs/ differ only in where their Spark session comes from."""

import importlib
import json
import os
import re
import sys
import traceback
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Annotated

import typer

from oasis_spark import __version__
from oasis_spark.cli.display import showing_progress
from oasis_spark.common import progress
from oasis_spark.common.words import printable
from oasis_spark.errors import AuditError, InputError, SetupError, StoreError, without_secrets

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from oasis_spark.config import Config

# Spark and the numerical libraries are imported inside the commands, so that --help is instant, and so that
# they can load while the JVM starts.

app = typer.Typer(
    help="""A/B test a ranker, and measure what it does to producers as well as consumers.

    To see a whole experiment, run demo. For your own, run init, simulate, design, check and estimate, in that order.
    """,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_TABLE = "A file, folder, glob, Hadoop URI or table:NAME."
ConfigFile = Annotated[str, typer.Option("--config", metavar="FILE", help="The settings, in TOML.")]
OptionalConfig = Annotated[str | None, typer.Option("--config", metavar="FILE", help="The settings, in TOML.")]
_EDGES = typer.Option(
    metavar="TABLE",
    help=f"A log of which producer could be shown to which consumer, with each ranker's score. {_TABLE}",
)
_TO_DRAFT = typer.Option(metavar="TABLE", help="A table like the one that estimate will get, to draft its settings.")
Edges = Annotated[str, _EDGES]
Out = Annotated[str, typer.Option(metavar="DIR", help="The folder to write to: a local path or a Hadoop URI.")]
AsOf = Annotated[
    str | None,
    typer.Option(
        metavar="YYYY-MM-DD", help="The date of the design. It reads the log's days before this. Default: today in UTC."
    ),
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Override one setting. May be given several times."),
]


def _example(command: str) -> str:
    return f"\b\nExample:\n  oasis {command}"


def _spark(context: typer.Context, *tables: str | None, extra: dict[str, str] | None = None) -> "SparkSession":
    from oasis_spark.cli import session

    with ThreadPoolExecutor(1) as meanwhile:
        meanwhile.submit(importlib.import_module, "oasis_spark.api")
        if not context.obj["local"]:
            return session.submitted_session()
        progress.stage("Starting Spark")
        if any(table and table.startswith("table:") for table in tables):
            extra = {**(extra or {}), "spark.sql.catalogImplementation": "hive"}
        return session.local_session(extra, warm=context.command.name in ("demo", "design", "estimate"))


def _settings(context: typer.Context, path: str, overrides: list[str] | None) -> "Config":
    """Load the settings. A local file is checked before Spark starts. Any other needs Spark to fetch it."""
    from oasis_spark.tables.settings_file import load_config

    if not os.path.isfile(path) and (not context.obj["local"] or re.match(r"\w+:", path)):
        _spark(context, "table:")  # since the settings may ask for the catalog, and it cannot be added later
    return load_config(path, overrides or ())


def _present(results: Mapping[str, object]) -> list[str]:
    return [name for name, found in results.items() if found is not None]


def _written(out: str, *files: str) -> str:
    return f"Written to {out}: {', '.join(files)} and report.html"


def _version(wanted: bool) -> None:
    if wanted:
        print(f"oasis-spark {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Show the version.")] = False,
) -> None:
    pass


@app.command(epilog=_example("demo --out oasis-demo"))
def demo(context: typer.Context, out: Out = "oasis-demo", overrides: Overrides = None) -> None:
    """Run a whole experiment on made-up data.

    The marketplace is simulated, so the estimates are shown beside the true effect. Takes about a minute.
    """
    from oasis_spark.cli.demo import demo_settings, run_demo
    from oasis_spark.cli.summary import show

    config = demo_settings(overrides or [])
    with showing_progress():
        summary = run_demo(_spark(context), config, out)
    show(summary)


@app.command(epilog=_example("init --edges impressions.parquet --out experiment.toml"))
def init(
    context: typer.Context,
    edges: Edges,
    out: Annotated[str, typer.Option(metavar="FILE", help="The settings file to write. It must not exist.")],
    responses: Annotated[list[str] | None, _TO_DRAFT] = None,
    feedback: Annotated[str | None, _TO_DRAFT] = None,
    traits: Annotated[list[str] | None, _TO_DRAFT] = None,
    served: Annotated[str | None, _TO_DRAFT] = None,
    as_of: Annotated[
        str | None,
        typer.Option(metavar="YYYY-MM-DD", help="Read the log's days before this one. Default: up to the log's end."),
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Draft the settings for your log.

    Finds which columns hold the producer, the consumer, the time and the scores, and says why. Where the data cannot
    tell, it asks. To answer, or to correct it, run it again with --set.
    """
    with showing_progress():
        spark = _spark(context, edges, *(responses or ()), feedback, *(traits or ()), served)
        from oasis_spark import api
        from oasis_spark.cli.summary import show

        draft = api.init(
            spark,
            edges,
            responses=responses or (),
            feedback=feedback,
            traits=traits or (),
            served=served,
            as_of=as_of,
            overrides=overrides or (),
            out=out,
        )
    show(draft._summary, f"Written: {out}")


@app.command(epilog=_example("assign --config experiment.toml --members members.csv --out experiment"))
def assign(
    context: typer.Context,
    config: ConfigFile,
    members: Annotated[str, typer.Option(metavar="TABLE", help=f'The members, in a column "member". {_TABLE}')],
    out: Out,
    overrides: Overrides = None,
) -> None:
    """Put members into groups ahead of a pilot.

    Only a pilot needs this, since design assigns members by itself. A pilot is a period in which each arm's ranker is
    served with no boosts, to collect its scores.
    """
    from oasis_spark import api
    from oasis_spark.cli.summary import show
    from oasis_spark.report.reporter import assignment_summary

    with showing_progress():
        settings = _settings(context, config, overrides)
        spark = _spark(context, members)
        progress.stage("Assigning")
        sizes = api.assign(spark, members, settings, out=out).groupBy("group", "arm").count().collect()
    show(
        assignment_summary([tuple(row) for row in sizes], settings.arm_names),
        f"Written: {out.rstrip('/')}/members",
    )


@app.command(
    epilog=_example("design --config experiment.toml --edges edges.parquet --as-of 2026-03-02 --out experiment")
)
def design(
    context: typer.Context,
    config: ConfigFile,
    edges: Annotated[str | None, _EDGES] = None,
    out: Annotated[
        str | None, typer.Option(metavar="DIR", help="The experiment's folder. Each run adds DIR/<as-of>/.")
    ] = None,
    members: Annotated[
        str | None,
        typer.Option(
            metavar="TABLE", help="The members to analyse, beside any in the log. It may give their groups or clusters."
        ),
    ] = None,
    as_of: AsOf = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace this date's run, once the new one is audited.")
    ] = False,
    skip_existing: Annotated[
        bool,
        typer.Option("--skip-existing", help="If this date has a run, leave it as it is and succeed. For retries."),
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only check the input, and show the groups' sizes. Writes nothing.")
    ] = False,
    overrides: Overrides = None,
) -> None:
    """Publish a design for your ranker to serve.

    With placement, it needs only --members, and you run it once. With boosts, it needs --edges, and you run it twice a
    week. A boost multiplies one producer's score in one consumer's feed. Together, the boosts give each measured
    producer about the exposure that a full launch would. They are published only if they pass an audit.
    """
    if out is None and not dry_run:
        raise InputError("--out is missing. Name the experiment's folder.")
    if dry_run and skip_existing:
        raise InputError("--dry-run and --skip-existing do not go together. Leave one out.")
    with showing_progress():
        settings = _settings(context, config, overrides)
        spark = _spark(context, edges, members, settings.members.table, settings.output.catalog and "table:")
        from oasis_spark import api
        from oasis_spark.cli.summary import show
        from oasis_spark.experiment.manifest import Manifest
        from oasis_spark.report.reporter import reporter_of

        if dry_run:
            document = api.dry_run(spark, edges, settings, members=members, as_of=as_of, out=out, overwrite=overwrite)
            closing = "Dry run: nothing was solved or written."
        else:
            run = api.design(
                spark,
                edges,
                settings,
                members=members,
                as_of=as_of,
                out=out,
                overwrite=overwrite,
                skip_existing=skip_existing,
            )
            document, closing = run.manifest, f"Published: {run.path} (see its report.html)"
    show(reporter_of(settings.kind).design_summary(Manifest.model_validate(document)), closing)


@app.command(epilog=_example("check --design experiment --served served.parquet"))
def check(
    context: typer.Context,
    design: Annotated[str, typer.Option(metavar="DIR", help="The experiment's folder, or one run's.")],
    served: Annotated[
        str,
        typer.Option(metavar="TABLE", help=f"A sample of the ranker's own log. {_TABLE}"),
    ],
    since: Annotated[
        str | None, typer.Option(metavar="YYYY-MM-DD[THH:MM]", help="Check only the rows from this time on, in UTC.")
    ] = None,
    out: Annotated[str | None, typer.Option(metavar="DIR", help="A folder to write check.json to.")] = None,
    config: OptionalConfig = None,
    overrides: Overrides = None,
) -> None:
    """Check that your ranker serves the design.

    Compares a sample of the ranker's own log with the design, and names the likely mistake. Exits with status 2 if any
    row disagrees, if its ids are not the design's, or if the sample leaves a part of the design untested.
    """
    with showing_progress():
        spark = _spark(context, served)
        from oasis_spark import api
        from oasis_spark.cli.summary import show

        result = api.check(spark, design, served, since=since, config=config, overrides=overrides or (), out=out)
    show(result._summary, *([f"Written: {out.rstrip('/')}/check.json"] if out else []))
    if not result.agrees:  # also as errors, which is what a scheduler keeps
        raise InputError(*(f"{served}: {problem}" for problem in result._problems))


@app.command(
    epilog=_example("estimate --design experiment --responses responses.csv --feedback feedback.csv --out results")
)
def estimate(
    context: typer.Context,
    design: Annotated[str, typer.Option(metavar="DIR", help="The experiment's folder, or one run's.")],
    responses: Annotated[
        list[str],
        typer.Option(
            metavar="TABLE", help=f"Each member's metrics during the experiment. May be given several times. {_TABLE}"
        ),
    ],
    out: Out,
    feedback: Annotated[
        str | None,
        typer.Option(metavar="TABLE", help="What each consumer gave each producer, such as likes. Pass it if you can."),
    ] = None,
    traits: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TABLE",
            help="Facts about members from before the experiment, such as country. May be given several times.",
        ),
    ] = None,
    served: Annotated[
        str | None,
        typer.Option(metavar="TABLE", help="A sample of each day of the ranker's log, as for oasis check."),
    ] = None,
    config: OptionalConfig = None,
    overrides: Overrides = None,
) -> None:
    """Estimate what a launch would do, and give a verdict.

    Writes each metric's total effect with its interval, and a report. If the settings have a [decision], the verdict is
    launch, reject, wait or invalid.
    """
    with showing_progress():
        spark = _spark(context, *responses, feedback, served, *(traits or ()))
        from oasis_spark import api
        from oasis_spark.cli.summary import show

        result = api.estimate(
            spark,
            design,
            responses,
            feedback=feedback,
            traits=traits,
            served=served,
            config=config,
            overrides=overrides or (),
            out=out,
        )
    optional = {"decision.json": result.decision, "segments.csv": result.segments, "timeline.csv": result.timeline}
    optional |= {"periods.csv": result.periods, "costs.csv": result.costs}
    show(result._summary, _written(out, "effects.csv", *_present(optional), "diagnostics.json"))


@app.command(epilog=_example("simulate --config experiment.toml --edges edges.parquet --repeats 200 --out rehearsal"))
def simulate(
    context: typer.Context,
    out: Out,
    paper: Annotated[
        bool, typer.Option("--paper", help="Repeat the simulation of the OASIS paper, on its own graphs.")
    ] = False,
    designs: Annotated[
        bool,
        typer.Option(
            "--designs", help="Compare an ordinary A/B test, clusters, OASIS and a hybrid, on made-up graphs."
        ),
    ] = False,
    feeds: Annotated[bool, typer.Option("--feeds", help="Compare OASIS with interleaving, in a made-up feed.")] = False,
    config: OptionalConfig = None,
    edges: Annotated[str | None, typer.Option(metavar="TABLE", help=f"Your log, to rehearse on. {_TABLE}")] = None,
    members: Annotated[
        str | None,
        typer.Option(
            metavar="TABLE", help="A table that adds members who are not in the log, or gives their clusters."
        ),
    ] = None,
    responses: Annotated[
        list[str] | None,
        typer.Option(metavar="TABLE", help="Each member's metrics from an earlier period. May be given several times."),
    ] = None,
    repeats: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="How many experiments to simulate. Default: 500 with --paper or --responses, else 200."
        ),
    ] = None,
    as_of: AsOf = None,
    overrides: Overrides = None,
) -> None:
    """Rehearse the experiment, and find how large it must be.

    Simulates it many times on your graph with a known effect, and reports how often the intervals hold the truth. With
    --responses, it runs A/A tests on your real metrics, and reports the smallest lift that you could detect.
    """
    from oasis_spark import api
    from oasis_spark.cli.summary import show

    study = "+".join(name for name, asked in (("paper", paper), ("designs", designs), ("feeds", feeds)) if asked)
    with showing_progress():
        settings = _settings(context, config, overrides) if config else None
        result = api.simulate(
            _spark(context, edges, members, settings.members.table if settings else None, *(responses or ())),
            edges,
            settings,
            members=members,
            responses=responses or None,
            study=study or None,
            repeats=repeats,
            as_of=as_of,
            overrides=() if settings else overrides or (),  # the settings have them already
            out=out,
        )
    optional = {"planning.csv": result.planning, "launch_chances.csv": result.launch_chances}
    show(result._summary, _written(out, *_present(optional), "summary.csv"))


@app.command(epilog=_example("profile --config experiment.toml --edges edges.parquet --out profile"))
def profile(
    context: typer.Context, config: ConfigFile, edges: Edges, out: Out, as_of: AsOf = None, overrides: Overrides = None
) -> None:
    """Find out whether your graph splits into clusters.

    If it does, you can give whole clusters the same arm, and need fewer boosts or none.
    """
    from oasis_spark import api
    from oasis_spark.cli.summary import show
    from oasis_spark.graph import jars
    from oasis_spark.report.profile import profile_summary

    with showing_progress():
        settings = _settings(context, config, overrides)
        progress.stage("Finding GraphFrames")
        extra = (
            jars.session_settings(settings.profile.jars)
            if context.obj["local"] and not os.environ.get("SPARK_REMOTE")
            else {}
        )
        try:
            spark = _spark(context, edges, extra=extra)
        except SetupError as error:
            raise (
                jars.unavailable("Spark could not fetch it") if "unresolved dependency" in str(error) else error
            ) from None
        result = api.profile(spark, edges, settings, as_of=as_of, out=out)
    show(profile_summary(result.summary), _written(out, "clusters/", "profile.json"))


@app.command(epilog=_example('stop --design experiment --reason "errors in the new ranker"'))
def stop(
    context: typer.Context,
    design: Annotated[str, typer.Option(metavar="DIR", help="The experiment's folder.")],
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Why, for status and the readout to show.")] = "",
    as_of: Annotated[
        str | None,
        typer.Option(metavar="YYYY-MM-DD", help="The day on which serving really ended, if that was before today."),
    ] = None,
) -> None:
    """Stop an experiment at once, and for good.

    At its next reload, your ranker gives everyone the control. Nothing is deleted, and you can still read it out.
    """
    from oasis_spark.common.folders import is_uri
    from oasis_spark.experiment.stop import stop_experiment
    from oasis_spark.runtime.files import ArrowStore

    stopped = None
    with showing_progress():
        if context.obj["local"]:
            try:
                stopped = stop_experiment(ArrowStore(), design, reason, as_of)
            except (InputError, StoreError) as error:
                if not is_uri(design) or design.startswith("file:"):
                    raise
                # Spark may have a file system, an address or keys that PyArrow lacks.
                progress.note(f"{error} Trying again with Spark's own file systems.")
        if stopped is None:
            spark = _spark(context)
            from oasis_spark.runtime.store import store_for

            stopped = stop_experiment(store_for(spark), design, reason, as_of)
    print(printable(f"{design}: {stopped}. Each ranker gives everyone the control from its next reload."))


@app.command(epilog=_example("status experiment"))
def status(
    context: typer.Context,
    folder: Annotated[str, typer.Argument(metavar="DIR", help="The experiment's folder.")] = ".",
    as_of: Annotated[
        str | None,
        typer.Option(metavar="YYYY-MM-DD", help="Show which design is current on this day. Default: today in UTC."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")] = False,
    expect: Annotated[
        str | None,
        typer.Option(metavar="YYYY-MM-DD", help="Exit with status 2 unless this date has a published design."),
    ] = None,
) -> None:
    """List an experiment's designs and what each changed, and show the current one."""
    from oasis_spark import api
    from oasis_spark.cli.summary import show_table
    from oasis_spark.report.text import TextTable

    with showing_progress():
        runs = api.status(_spark(context), folder, as_of=as_of)
        rows = runs.collect()
    if as_json:
        print(json.dumps([row.asDict() for row in rows], indent=2))
    else:
        show_table(TextTable(runs.columns, [["" if cell is None else str(cell) for cell in row] for row in rows], 3))
    if expect is not None and not any(row.as_of == expect and row.run_id and row.state != "cancelled" for row in rows):
        raise InputError(f"{folder}: has no run of {expect}. Look in the log of the job that was to design it.")


def _run(arguments: list[str], local: bool) -> tuple[int, list[str]]:
    """Run a command, and return its exit status and what to tell the user of it."""
    try:
        app(arguments, prog_name="oasis", obj={"local": local})
    except SystemExit as stop:
        return int(stop.code or 0), []
    except (InputError, SetupError, StoreError, AuditError) as error:
        problems = [f"Error: {printable(problem)}" for problem in getattr(error, "problems", [str(error)])]
        return 2 if isinstance(error, InputError) else 1, problems
    except Exception:
        return 1, [traceback.format_exc().rstrip()]
    return 0, []


def main(arguments: list[str], local: bool) -> int:
    """Run a command and return its exit status."""
    status, problems = _run(arguments, local)
    problems = [without_secrets(problem) for problem in problems]
    for problem in problems:
        print(problem, file=sys.stderr)
    if not local:
        from oasis_spark.cli.session import record_exit

        record_exit(status, problems)
    return status


def run_locally() -> None:
    sys.exit(main(sys.argv[1:], local=True))


def run_submitted(command: str) -> None:
    # Python puts the script's folder on the path, where jobs/profile.py would hide the module that PySpark imports.
    jobs = os.path.dirname(os.path.realpath(sys.argv[0]))
    if os.path.exists(os.path.join(jobs, "profile.py")):
        sys.path[:] = [entry for entry in sys.path if os.path.realpath(entry) != jobs]
    sys.exit(main([command, *sys.argv[1:]], local=False))
