"""Whether the exported tables cover every group. A group with no row at all was left out, and is not all zeros."""

from dataclasses import dataclass

import numpy as np

from oasis_spark import cells
from oasis_spark.arrays import Flags, Floats
from oasis_spark.errors import InputError
from oasis_spark.estimation.census import Census
from oasis_spark.inference.members import PRODUCER_SIDE
from oasis_spark.notices import Notice, warn


@dataclass(frozen=True)
class Coverage:
    shadow_responses: bool
    shadow_feedback: bool
    warnings: list[Notice]


def check_coverage(census: Census, arms: list[str], label: str, has_feedback: bool) -> Coverage:
    """Refuses if measured members are missing. Without shadow members, some estimators are still left."""
    if not census.with_rows.any():
        raise InputError(
            f"{label}: shares no id with the members in the design's arms. Check that both use the same ids."
        )
    sides = census.has_values.any(axis=1) if census.has_values.any() else np.ones(len(census.has_values), bool)
    sizes = census.members[sides]
    _require_two_measured(sizes.min(axis=0), census.clustered.clusters if census.clustered else None, arms)

    no_responses = ((sizes > 0) & (census.with_rows[sides] == 0)).any(axis=0)
    no_feedback = has_feedback & (census.with_edges[PRODUCER_SIDE] > 0) & (census.with_feedback[PRODUCER_SIDE] == 0)
    warnings = []
    if no_responses.any():
        message = _left_out("responses", no_responses, arms, "dose, classic and network are")
        warnings.append(warn("shadow_responses_missing", message))
    if no_feedback.any():
        warnings.append(warn("shadow_feedback_missing", _left_out("feedback", no_feedback, arms, "dose is")))
    if sizes.sum(axis=0)[cells.SHADOW].min() < 2:
        message = "An arm has fewer than two shadow members, so classic and network are left out."
        warnings.append(warn("no_shadow", message))
    return Coverage(not no_responses.any(), not no_feedback.any(), warnings)


def _require_two_measured(members: Floats, clusters: Floats | None, arms: list[str]) -> None:
    units = (members if clusters is None else np.minimum(members, clusters))[cells.MEASURED]
    if units.min() < 2:
        raise InputError(
            f'arm "{arms[units.argmin()]}" has fewer than two measured'
            f" {'members' if clusters is None else 'clusters'}, so no error can be estimated. Design the"
            " experiment with a larger measured share."
        )


def _left_out(table: str, absent: Flags, arms: list[str], dropped: str) -> str:
    """The warning for a shadow group that a table lacks. A measured group is refused."""
    if absent[cells.MEASURED].any():
        group = cells.describe(cells.measured_cell(int(absent[cells.MEASURED].argmax())), arms)
        raise InputError(
            f"The {table} have no row for {group}. A whole group cannot be taken for zeros. Export the table for all"
            " measured and shadow members."
        )
    group = cells.describe(int(absent.argmax()), arms)
    return f"The {table} have no row for {group}, so {dropped} left out."
