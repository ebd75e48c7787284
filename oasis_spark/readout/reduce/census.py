"""Counts of the members in each group, and of their rows of responses and feedback."""

from dataclasses import dataclass

import numpy as np

from oasis_spark.common.arrays import Flags, Floats
from oasis_spark.groups.cells import MEASURED
from oasis_spark.readout.inputs.reading import Inputs
from oasis_spark.readout.inputs.responses.joined import Responses, Suspect
from oasis_spark.runtime.shards.packing import Tally
from oasis_spark.stats.sums.members import PRODUCER_SIDE, ExposureRange
from oasis_spark.stats.sums.tails import Tail

_ENDS = (("least", np.fmin), ("greatest", np.fmax))


@dataclass(frozen=True)
class ClusterCounts:
    clusters: Floats  # (cells,)
    members: Floats  # (sides, buckets, cells)
    with_rows: Floats  # (tables, sides, buckets, cells)


@dataclass(frozen=True)
class TableCensus:
    """Of one table of responses. The arrays have the shape (sides, cells)."""

    label: str
    with_rows: Floats
    with_one_row: Floats
    rows: Floats
    rows_read: int
    sides: Flags  # those that it has values for


@dataclass(frozen=True)
class Census:
    """The first four are counts of members, of shape (sides, cells)."""

    members: Floats
    with_rows: Floats  # in any table
    with_edges: Floats
    with_feedback: Floats
    tables: list[TableCensus]  # of the responses
    clustered: ClusterCounts | None  # in a cluster design
    ranges: list[ExposureRange]  # for each arm
    presence: dict[int, int]  # as in `Specification`. Its columns follow the responses' own, in the next too
    has_values: Flags  # (sides, values)
    tails: list[Tail]  # for each of the responses' own columns
    repeated_booleans: list[str]  # the columns of true and false that some member has on several rows
    zero_sides: list[str]  # the columns that are 0 for one whole side of the graph, and not for the other
    mixed_by: list[Suspect]  # that do seem to name events
    with_traits: Floats  # (cells,)
    feedback_rows: int  # whose producer is in the population
    empty_cells: dict[str, int]
    rows_read: int
    lines_skipped: int
    rows_outside_arms: int
    rows_merged: int


def sides_with_values(filled: Flags, is_all_zero: Flags) -> Flags:
    """Each has the shape (sides, values). A side that is only filled up with zeros does not have the other's metric."""
    return np.asarray(filled & ~(is_all_zero & (filled & ~is_all_zero).any(axis=0)))


def mixing_events(suspects: list[Suspect], first: Floats, last: Floats, is_mixed: Flags) -> list[Suspect]:
    """Those that have several values: among one member's rows, or in a group at all if they surely name events.

    Each array has a row for each suspect: the groups' least and greatest hashes, and whether any member has several.
    """
    return [each for k, each in enumerate(suspects) if np.any(first[k] < last[k] if each.is_certain else is_mixed[k])]


def _over_cells(values: Floats, pick: np.ufunc) -> Floats:
    """0 for a side that has no value."""
    return np.nan_to_num(pick.reduce(values, axis=-1), nan=0.0, posinf=np.inf, neginf=-np.inf)


def _extremes(tally: Tally, values: int) -> Floats:
    """Shape (sides, 2, values)."""
    ends = [[_over_cells(tally[end, k].values, pick) for k in range(values)] for end, pick in _ENDS]
    return np.transpose(ends, (2, 0, 1))


def _by_table(tally: Tally, inputs: Inputs, has_values: Flags) -> list[TableCensus]:
    responses = inputs.responses
    return [
        TableCensus(
            label=each.table.label,
            with_rows=tally["with_rows", k],
            with_one_row=tally["with_one_row", k],
            rows=tally["rows", k],
            rows_read=inputs.by_member.rows_read[k],
            sides=np.max(has_values & [k in responses.tables_with(name) for name in responses.roles.values], axis=1),
        )
        for k, each in enumerate(responses.tables)
    ]


def _empty_cells(tally: Tally, responses: Responses, filled: Floats, has_values: Flags) -> dict[str, int]:
    """By column, those that count as 0. An empty cell of a mean leaves its member out instead."""
    empty = {each.amounts: int(tally["empty"].sum()) for each in responses.tables if each.amounts}
    for k, name in enumerate(responses.roles.values):
        sources = responses.tables_with(name)
        if not responses.roles.is_mean(name) and all(responses.tables[source].amounts is None for source in sources):
            # On a side where a column has no value at all, it does not apply. Those cells are not empty ones.
            cells = sum(tally["rows", source].sum(axis=1) for source in sources)
            empty[name] = int((cells - filled[:, k]) @ (has_values[:, k] | ~has_values[:, k].any()))
    return {name: count for name, count in empty.items() if count}


def _partial_means(tally: Tally, inputs: Inputs, has_values: Flags) -> list[int]:
    """The columns whose means leave out some members, or might leave out some newcomers."""
    roles, expected = inputs.responses.roles, tally["members"] * (tally["with_rows"] > 0)

    def leaves_some_out(k: int) -> bool:
        return bool((tally["with_value", k] < expected)[has_values[:, k]].any() or not has_values[:, k].any())

    means = [k for k, name in enumerate(roles.values) if roles.is_mean(name)]
    return [k for k in means if leaves_some_out(k) or inputs.experiment.newcomers.are_counted]


def _cluster_counts(tally: Tally, inputs: Inputs) -> ClusterCounts:
    clusters = [inputs.population.clusters_by_cell.get(cell, 0) for cell in range(tally["members"].shape[1])]
    return ClusterCounts(np.array(clusters, float), tally["by_bucket"][0], tally["by_bucket"][1:])


def _exposure_ranges(tally: Tally) -> list[ExposureRange]:
    low, high = (np.nan_to_num(tally[end].values)[PRODUCER_SIDE, MEASURED] for end in ("low", "high"))
    producers = tally["with_edges"][PRODUCER_SIDE, MEASURED]
    return [ExposureRange(*figures) for figures in zip(low, high, producers, strict=True)]


def _mixed_by(tally: Tally, suspects: list[Suspect]) -> list[Suspect]:
    numbers = range(len(suspects))
    first, last = (np.array([tally[end, k].values for k in numbers]) for end in ("first", "last"))
    return mixing_events(suspects, first, last, np.array([tally["mixed", k] for k in numbers]))


def take_census(tally: Tally, inputs: Inputs) -> Census:
    """From the tally of `tasks.counting`."""
    responses, names = inputs.responses, inputs.responses.roles.values
    filled = np.array([tally["filled", k].sum(axis=1) for k in range(len(names))]).T
    extremes = _extremes(tally, len(names))
    has_values = sides_with_values(filled > 0, np.abs(extremes).max(axis=1) == 0)
    by_table, partial = _by_table(tally, inputs, has_values), _partial_means(tally, inputs, has_values)
    rows_read, rows_used = sum(inputs.by_member.rows_read), int(tally["is_row"].sum())
    return Census(
        members=tally["members"],
        with_rows=tally["with_rows"],
        with_edges=tally["with_edges"],
        with_feedback=tally["with_feedback"],
        tables=by_table,
        clustered=_cluster_counts(tally, inputs) if inputs.experiment.clustered else None,
        ranges=_exposure_ranges(tally),
        presence={k: len(names) + place for place, k in enumerate(partial)},
        has_values=np.c_[has_values, has_values[:, partial]],
        tails=[tally["tail", k] for k in range(len(names))],
        zero_sides=[names[k] for k in np.flatnonzero(((filled > 0) & ~has_values).any(axis=0))],
        mixed_by=_mixed_by(tally, responses.suspects),
        repeated_booleans=[
            name for k, name in enumerate(names) if responses.is_boolean(name) and tally["filled_again", k].any()
        ],
        with_traits=tally["with_traits"].sum(axis=0),
        feedback_rows=int(tally["feedback_rows"].sum()),
        empty_cells=_empty_cells(tally, responses, filled, has_values),
        rows_read=rows_read,
        lines_skipped=int(inputs.by_member.parts.tally["skipped"]),
        rows_outside_arms=rows_read - rows_used,
        rows_merged=rows_used - int(sum(each.with_rows.sum() for each in by_table)),
    )
