"""Runs every check on a readout, and gathers what they find into its diagnostics."""

from typing import Any

from oasis_spark import __version__
from oasis_spark.common.arrays import Floats
from oasis_spark.experiment.manifest import ArmSizes
from oasis_spark.groups.cells import MEASURED, SHADOW
from oasis_spark.groups.shares import cell_shares
from oasis_spark.notices import Notice, gravest_first
from oasis_spark.readout.inputs.recorded_plan import plan_warnings
from oasis_spark.readout.reduce.analysis import Analysis, Prepared
from oasis_spark.readout.reduce.feedback_model import sampled_share
from oasis_spark.readout.results.diagnostics import Cap, Columns, Dates, Diagnostics, RunInForce
from oasis_spark.readout.results.input_checks import (
    assumption_warnings,
    input_counts,
    input_warnings,
    response_ratio_warnings,
    rows_by_day,
)
from oasis_spark.stats.checks.base import DesignFacts, Names, Subject
from oasis_spark.stats.checks.registry import run_checks
from oasis_spark.stats.checks.response_model import describe_response
from oasis_spark.stats.checks.trust import reasons_for_distrust
from oasis_spark.stats.exposure.delivery import Delivery
from oasis_spark.stats.segments.levels import SegmentSummary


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
            steers_new_edges=experiment.steers_new_edges,
            groups_given=experiment.first.assignment.table,
            new_share=experiment.new_share,
        ),
        group_sizes=census.clustered.clusters if census.clustered else census.members.sum(axis=0),
        extremes=census.extremes,
        winsorized=config.estimate.winsorize is not None,
        uncapped=analysis.uncapped,
        newcomers=analysis.newcomers,
        delivery=delivery,
        to_left_out=to_left_out,
        curve_sample_share=sampled_share(experiment) if has_curve else 0.0,
    )


def _all_warnings(
    prepared: Prepared, delivery: Delivery | None, of_checks: list[Notice], others: list[Notice]
) -> list[Notice]:
    """Among those with the same bearing, what the tables lack comes before what the checks found in the result."""
    inputs, census = prepared.members.inputs, prepared.census
    warnings = [
        *inputs.warnings,
        *prepared.coverage.warnings,
        *prepared.covariates.warnings,
        *assumption_warnings(inputs, prepared.members.model),
        *response_ratio_warnings(census),
        *of_checks,
        *input_warnings(inputs, census, delivery),
        *plan_warnings(inputs.experiment),
        *others,
    ]
    return gravest_first(dict.fromkeys(warnings))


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
    return Diagnostics(
        version=__version__,
        headline=subject.readout.headline,
        warnings=warnings,
        untrusted=reasons_for_distrust(subject, warnings),
        response=describe_response(subject.readout, subject.encoder, subject.sample, subject.spec, subject.names),
        segments=segments,
        caps=caps,
        **_what_was_read(analysis.prepared),
        **checked.records,
    )
