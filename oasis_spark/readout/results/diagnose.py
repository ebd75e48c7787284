"""Runs every check on a readout, and gathers what they find into its diagnostics."""

from functools import partial
from typing import Any

from pyspark.sql import functions as F

from oasis_spark import __version__
from oasis_spark.common.arrays import Floats, Ints
from oasis_spark.experiment.manifest import ArmSizes
from oasis_spark.groups.cells import MEASURED, SHADOW
from oasis_spark.groups.shares import cell_shares
from oasis_spark.notices import CODES, Notice, withholding
from oasis_spark.readout.inputs.reading import Inputs
from oasis_spark.readout.inputs.recorded_plan import plan_warnings
from oasis_spark.readout.reduce.analysis import Analysis, Prepared
from oasis_spark.readout.reduce.feedback_model import sampled_share
from oasis_spark.readout.results.diagnostics import Cap, Columns, Dates, Diagnostics, RunInForce
from oasis_spark.readout.results.input_checks import (
    curve_warnings,
    design_warnings,
    input_counts,
    input_warnings,
    response_ratio_warnings,
    rows_by_day,
)
from oasis_spark.readout.results.rows import table_rows
from oasis_spark.stats.checks.base import DesignFacts, Names, Subject
from oasis_spark.stats.checks.registry import run_checks
from oasis_spark.stats.checks.response_model import describe_response
from oasis_spark.stats.checks.withholding import settle
from oasis_spark.stats.exposure.delivery import Delivery
from oasis_spark.stats.segments.levels import SegmentSummary


def _ids_of(inputs: Inputs, keys: Ints) -> list[str]:
    member = F.col("member")
    found = inputs.population.members.select(inputs.experiment.key(member).alias("key"), F.substring(member, 1, 80))
    ids = {row[0]: row[1] for row in found.where(F.col("key").isin(keys.tolist())).collect()}
    return [ids[key] for key in keys.tolist()]


def _subject(analysis: Analysis, delivery: Delivery | None, to_left_out: Floats | None) -> Subject:
    prepared = analysis.prepared
    inputs, census = prepared.members.inputs, prepared.census
    experiment, config = inputs.experiment, inputs.experiment.config
    has_curve = delivery is not None and prepared.members.model.observed is None and prepared.spec.has_doses
    return Subject(
        readout=analysis.readout,
        sums=analysis.sums,
        encoder=analysis.encoder,
        spec=prepared.spec,
        sample=prepared.sample,
        names=Names(
            kinds=config.feedback.kinds or ["rows"],
            moderators=list(inputs.moderators.columns),
            values=inputs.responses.roles.values,
            features=[*prepared.covariates.columns, *inputs.population.graph_features],
        ),
        design=DesignFacts(
            shares=cell_shares(config),
            pilot=experiment.pilot,
            raw_targets=any(run.manifest.config.compensation.targets == "pilot" for run in experiment.runs),
            steers_new_edges=experiment.steers_new_edges,
            new_share=experiment.new_share,
        ),
        group_sizes=census.clustered.clusters if census.clustered else census.members.sum(axis=0),
        tails=census.tails,
        ids_of=partial(_ids_of, inputs),
        winsorized=config.estimate.winsorize is not None,
        uncapped=analysis.uncapped,
        newcomers=analysis.newcomers,
        asks_for_newcomers=bool(config.estimate.newcomers),
        delivery=delivery,
        to_left_out=to_left_out,
        curve_sample_share=sampled_share(experiment) if has_curve else 0.0,
    )


def _all_warnings(
    prepared: Prepared, delivery: Delivery | None, of_checks: list[Notice], others: list[Notice]
) -> list[Notice]:
    """Among those with the same action, what the tables lack comes before what the checks found in the result."""
    inputs, census = prepared.members.inputs, prepared.census
    warnings = [
        *design_warnings(inputs.experiment),
        *inputs.warnings,
        *prepared.coverage.warnings,
        *prepared.covariates.warnings,
        *curve_warnings(inputs, prepared.members.model),
        *response_ratio_warnings(census),
        *of_checks,
        *input_warnings(inputs, census, delivery),
        *plan_warnings(inputs.experiment),
        *others,
    ]
    return settle(warnings, prepared.spec, inputs.responses.roles.values, inputs.experiment.config.accept)


def _what_was_read(prepared: Prepared) -> dict[str, Any]:
    """The keys of the diagnostics that describe the experiment and its tables."""
    inputs, census, counted = prepared.members.inputs, prepared.census, prepared.counted
    experiment, roles, members = inputs.experiment, inputs.responses.roles, census.members.sum(axis=0)
    last_day = inputs.last_day.isoformat() if inputs.last_day else None
    return {
        "name": experiment.config.name,
        "settings": experiment.config.estimate,
        "runs": [
            RunInForce(
                as_of=run.manifest.as_of, run_id=run.manifest.run_id, first_day=run.start.isoformat(), days=run.days
            )
            for run in experiment.runs
        ],
        "groups": {
            name: ArmSizes(measured=int(measured), shadow=int(shadow))
            for name, measured, shadow in zip(prepared.spec.arms, members[MEASURED], members[SHADOW], strict=True)
        },
        "counts": input_counts(inputs, census, counted.response_rows if counted else 0),
        "rows": table_rows(inputs, census),
        "ignored_columns": roles.ignored,
        "columns": Columns(
            covariates=list(prepared.covariates.columns), aggregates=roles.aggregates, left_out=roles.left_out
        ),
        "period": Dates(first_day=experiment.first_day.isoformat(), last_day=last_day),
        "newcomers": counted.size if counted else None,
        "rows_by_day": rows_by_day(inputs),
    }


def diagnose(
    analysis: Analysis,
    delivery: Delivery | None,
    to_left_out: Floats | None,
    segments: list[SegmentSummary],
    caps: list[Cap],
    others: list[Notice],
) -> Diagnostics:
    """`others` are the warnings that were found elsewhere. `to_left_out` is as in `Subject`."""
    subject = _subject(analysis, delivery, to_left_out)
    checked = run_checks(subject)
    warnings = _all_warnings(analysis.prepared, delivery, checked.warnings, others)
    metrics = [metric.name for metric in subject.spec.metrics]
    withheld = {name: list(dict.fromkeys(each.code for each in withholding(warnings, [name]))) for name in metrics}
    codes = dict.fromkeys(code for own in withheld.values() for code in own) if all(withheld.values()) else {}
    return Diagnostics(
        version=__version__,
        headline=subject.readout.headline,
        warnings=warnings,
        withheld={name: own for name, own in withheld.items() if own},
        untrusted=[CODES[code].meaning for code in codes],
        response=describe_response(subject.readout, subject.encoder, subject.sample, subject.spec, subject.names),
        segments=segments,
        caps=caps,
        **_what_was_read(analysis.prepared),
        **checked.records,
    )
