"""Algorithm 2 from end to end: tables to sums on Spark, and sums to effects on the driver."""

from dataclasses import asdict
from typing import Any

import numpy as np
from pyspark.sql import SparkSession

from oasis_spark import __version__, progress
from oasis_spark.errors import InputError, Notice, counted
from oasis_spark.estimation.aggregate import Census, join_members, reduce_members, take_census
from oasis_spark.estimation.experiment import Experiment, population
from oasis_spark.estimation.exposure import Feedback, exposures, read_feedback, sampled_share
from oasis_spark.estimation.responses import Responses, read_responses
from oasis_spark.inference import diagnostics
from oasis_spark.inference.diagnostics import cell_label
from oasis_spark.inference.effects import Effect
from oasis_spark.inference.readout import Question, read_out
from oasis_spark.tables.cache import Cache
from oasis_spark.tables.reader import Source

_NO_FEEDBACK = Notice(
    "no_feedback",
    "There is no feedback table, so the estimates rest on the assumption that an edge delivers strength × p. If the "
    "treatment favours edges that deliver more or less than that, they are biased. Pass --feedback.",
)
_PILOT = Notice(
    "pilot_targets",
    "The design used pilot targets, so dose cannot be computed and the headline is importance. That is biased where"
    " exposure is heavy-tailed or better producers get more of it. Rehearse with oasis simulate, or log every arm's"
    " scores.",
)


def _check_coverage(
    census: Census, responses: Responses, experiment: Experiment, has_feedback: bool
) -> tuple[bool, bool, list[Notice]]:
    """A group with no row at all was left out of the export. Returns whether the shadows have each table."""
    arms, label = experiment.config.arm_names, responses.table.label
    if not census.with_rows.any():
        raise InputError(
            f"{label}: shares no id with the members in the design's arms. Check that both use the same ids."
        )
    sides = census.valued.any(axis=1) if census.valued.any() else np.ones(len(census.valued), bool)
    sizes = census.members[sides]
    if sizes[:, ::2].min() < 2 or (census.clusters is not None and census.clusters[::2].min() < 2):
        units = sizes.min(axis=0) if census.clusters is None else np.minimum(sizes.min(axis=0), census.clusters)
        raise InputError(
            f'arm "{arms[units[::2].argmin()]}" has fewer than two measured'
            f" {'members' if census.clusters is None else 'clusters'}, so no error can be estimated. Design the"
            " experiment with a larger measured share."
        )
    absent = {"responses": ((sizes > 0) & (census.with_rows[sides] == 0)).any(axis=0)}
    absent["feedback"] = has_feedback & (census.with_edges[0] > 0) & (census.with_feedback[0] == 0)
    notices = []
    for table, cells in absent.items():
        if cells[::2].any():
            raise InputError(
                f"The {table} have no row for {cell_label(arms, 2 * int(cells[::2].argmax()))}. A whole group cannot be"
                " taken for zeros. Export the table for all measured and shadow members."
            )
        if cells.any():
            dropped = "dose, classic and network are" if table == "responses" else "dose is"
            message = (
                f"The {table} have no row for {cell_label(arms, int(cells.argmax()))}, so {dropped} left out. Export"
                " the shadow members too."
            )
            notices.append(Notice(f"shadow_{table}_missing", message))
    if sizes.sum(axis=0)[1::2].min() < 2:
        message = (
            "An arm has fewer than two shadow members, so classic and network are left out. Give every arm a shadow"
            " share."
        )
        notices.append(Notice("no_shadow", message))
    return not absent["responses"].any(), not absent["feedback"].any(), notices


def _read(
    spark: SparkSession, responses: Source, feedback: Source | None, experiment: Experiment, cache: Cache
) -> tuple[Responses, Feedback | None]:
    """Both tables, with the problems of both reported together."""
    table, delivered = None, None
    problems: list[str] = []
    try:
        table = read_responses(spark, responses, experiment.config)
    except InputError as error:
        problems += error.problems
    try:
        delivered = None if feedback is None else read_feedback(spark, feedback, experiment, cache)
    except InputError as error:
        problems += [
            *(table.table.diagnose(table.table.frame, table.checks, table.keys) if table else []),
            *error.problems,
        ]
    if problems or table is None:
        raise InputError(*problems)
    return table, delivered


def estimate(
    spark: SparkSession, experiment: Experiment, responses: Source, feedback: Source | None
) -> tuple[list[Effect], dict[str, Any]]:
    config, arms = experiment.config, experiment.config.arm_names
    with Cache() as cache:
        progress.stage("Reading the responses and the feedback")
        table, delivered = _read(spark, responses, feedback, experiment, cache)
        people, traits, notices = population(spark, experiment, cache)
        progress.stage("Working out each member's exposure")
        by_producer, fitted = exposures(experiment, delivered)
        members = cache.keep(join_members(people, by_producer, table, experiment))
        census = take_census(members, table, experiment)
        has_shadow, shadow_feedback, missing = _check_coverage(census, table, experiment, delivered is not None)
        progress.stage("Reducing members to sums")
        sums, frame, sample = reduce_members(members, census, table, experiment)

    progress.stage("Estimating")
    has_doses = not experiment.pilot and shadow_feedback
    question = Question(
        arms, table.metrics, census.valued, config.estimate, experiment.clustered, has_doses, has_shadow
    )
    readout = read_out(sums, frame, question)
    headline = next(row.method for row in readout.effects if row.headline)

    units = census.members.sum(axis=0) if census.clusters is None else census.clusters
    sides = census.with_rows.any(axis=1)
    checks = {
        "sample_ratio": diagnostics.sample_ratio(
            units, np.diff([0, *config.boundaries]), "cluster" if experiment.clustered else "member"
        ),
        "balance": diagnostics.balance(sums, [*table.covariates, *traits], arms),
        "instruments": diagnostics.instruments(readout, frame, sample, question),
        "feedback_curve": diagnostics.feedback_curve(
            readout, sampled_share(experiment) if delivered and has_doses else 0.0
        ),
        "weights": diagnostics.weights(sums, frame, sample, arms, headline == "importance"),
    }
    notices += missing + [_NO_FEEDBACK] * (delivered is None) + [_PILOT] * experiment.pilot
    if not fitted:
        message = (
            "No feedback fell on the sampled edges of an arm, so dose takes it to be strength × p. Check the table's"
            " ids."
        )
        notices.append(Notice("no_feedback_curve", message))
    if experiment.clustered:
        notices += diagnostics.few_clusters(units, arms)
    else:
        notices += diagnostics.response_ratio(census.members[sides].sum(axis=0), census.with_rows[sides].sum(axis=0))
    notices += [notice for _, found in checks.values() for notice in found]
    if not checks["feedback_curve"][1]:
        notices += diagnostics.noisy_correction(readout.effects)
    notices += diagnostics.disagreement(readout.effects)
    empty = census.empty_cells | (
        {"feedback": n} if delivered and (n := delivered.counts["feedback_empty_cells"]) else {}
    )
    if empty:
        listed = ", ".join(f'{counted(count, "empty cell")} in "{name}"' for name, count in empty.items())
        notices.append(
            Notice(
                "empty_cells",
                f"Counted as 0: {listed}. If a value is unknown and not 0, fill it in or drop the metric.",
            )
        )

    return readout.effects, {
        "version": __version__,
        "name": config.name,
        "headline": headline,
        "warnings": [asdict(notice) for notice in notices],
        "settings": config.estimate.model_dump(mode="json", exclude_none=True),
        "runs": [
            {"as_of": p.manifest["as_of"], "run_id": p.manifest.get("run_id"), "days": p.days}
            for p in experiment.periods
        ],
        "groups": {
            name: dict(zip(("measured", "shadow"), map(int, pair), strict=True))
            for name, pair in zip(arms, census.members.sum(axis=0).reshape(-1, 2), strict=True)
        },
        "counts": {
            **census.counts,
            "members_without_row": int((census.members - census.with_rows)[sides].sum()),
            **(delivered.counts if delivered else {}),
        },
        "ignored_columns": table.ignored,
        **{name: found for name, (found, _) in checks.items()},
    }
