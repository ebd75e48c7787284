"""`simulate`."""

import datetime as dt
from collections.abc import Iterable
from dataclasses import asdict

from pyspark.sql import SparkSession

from oasis_spark.api.arguments import Path, Settings, Table, Tables, as_config, as_request, as_sources
from oasis_spark.api.command import command
from oasis_spark.api.outputs import SIMULATE, open_results, to_csv, to_frame
from oasis_spark.api.results import Simulation
from oasis_spark.errors import InputError
from oasis_spark.report.simulate import simulate_report, simulation_summary
from oasis_spark.settings import build_config, merge
from oasis_spark.simulation import job as simulation_job
from oasis_spark.simulation.rehearsal import Rehearsal, rehearse
from oasis_spark.stats.power.rows import LaunchChance, Need, Performance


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
    if (
        study not in (None, *simulation_job.STUDIES)
        or (study is None) == (edges is None)
        or (edges is not None and config is None)
    ):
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
            "report.html": simulate_report(rows, summary, settings.confidence).encode(),
            "summary.csv": to_csv(rows, Performance),
        }
        results.publish(files)
    warnings = [asdict(notice) for notice in found.warnings]
    planning = None if needs is None else to_frame(spark, needs, Need)
    launch_chances = None if chances is None else to_frame(spark, chances, LaunchChance)
    return Simulation(to_frame(spark, rows, Performance), warnings, summary, planning, launch_chances)
