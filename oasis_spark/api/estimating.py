"""`estimate`."""

import os
from collections.abc import Iterable

from pyspark.sql import SparkSession

from oasis_spark.api.arguments import Path, Settings, Table, Tables, as_source, as_sources
from oasis_spark.api.command import command
from oasis_spark.api.outputs import ESTIMATE, open_results, to_csv, to_frame
from oasis_spark.api.recorded import with_recorded
from oasis_spark.api.results import Design, Estimate
from oasis_spark.common.records import to_json
from oasis_spark.config import Config
from oasis_spark.experiment.manifest import Manifest
from oasis_spark.experiment.runs import Run, open_runs
from oasis_spark.readout import job as readout_job
from oasis_spark.readout.inputs.published import Published
from oasis_spark.readout.results.findings import TimelineEffect
from oasis_spark.report.estimate import estimate_report, estimate_summary
from oasis_spark.runtime.store import store_for
from oasis_spark.stats.effects.comparison import Effect
from oasis_spark.stats.segments.levels import SegmentEffect


def _published(
    spark: SparkSession, design: Path | Design, settings: Settings | None, overrides: Iterable[str]
) -> Published:
    if isinstance(design, Design):
        run, folder = Run(design.path or "", Manifest.model_validate(design.manifest)), design.path
        tables = {(run.path, name): getattr(design, name) for name in run.table_names}
        config = with_recorded(spark, run.manifest, settings, overrides)
        return Published(spark, [run], config, folder and folder.rpartition("/")[0], tables)
    runs, folder = open_runs(store_for(spark), os.fspath(design))
    return Published(spark, runs, with_recorded(spark, runs[-1].manifest, settings, overrides), folder)


def _expected_files(config: Config) -> list[str]:
    """Return those of the optional files that these settings ask for."""
    asked = {
        "decision.json": config.decision,
        "segments.csv": config.estimate.segments,
        "timeline.csv": config.responses.time and config.estimate.timeline is not False,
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
    config: Settings | None = None,
    overrides: Iterable[str] = (),
    out: Path | None = None,
) -> Estimate:
    """Read an experiment out. `config` and `overrides` go on top of the settings that the design recorded."""
    published = _published(spark, design, config, overrides)
    results = open_results(spark, out, ESTIMATE, _expected_files(published.config))
    known = None if traits is None else as_sources(traits) or None
    found = readout_job.estimate(spark, published, as_sources(responses), as_source(feedback), known)
    diagnostics, decision = found.diagnostics.to_dict(), found.decision.to_dict() if found.decision else None
    if results:
        files = {
            "decision.json": to_json(decision) if decision else None,
            "segments.csv": None if found.segments is None else to_csv(found.segments, SegmentEffect),
            "timeline.csv": None if found.timeline is None else to_csv(found.timeline, TimelineEffect),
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
    )
