"""Counts of each group's members and rows, and what they settle: which groups the tables cover, and the covariates."""

from dataclasses import dataclass, field

import numpy as np

from oasis_spark.common.arrays import Flags, Floats
from oasis_spark.errors import InputError, counted, some
from oasis_spark.groups import cells
from oasis_spark.notices import Notice, warn
from oasis_spark.readout.inputs import Inputs
from oasis_spark.readout.member_tasks import Covariate
from oasis_spark.readout.responses import Responses, Suspect
from oasis_spark.runtime.shards.packing import Tally
from oasis_spark.stats.estimators import NETWORK, Classic, Registry
from oasis_spark.stats.members import Tail

# ----------------------------------------------------------------------------------------------------------------------
# Counts of the members in each group, and of their rows of responses.

_ENDS = (("least", np.fmin), ("greatest", np.fmax))


@dataclass(frozen=True)
class ClusterCounts:
    clusters: Floats  # (cells,)
    members: Floats  # (sides, buckets, cells)
    with_rows: Floats  # (tables, sides, buckets, cells)


@dataclass(frozen=True)
class TableCensus:
    """The counts of one table of responses. The arrays have the shape (sides, cells)."""

    label: str
    with_rows: Floats
    with_one_row: Floats
    rows: Floats
    rows_read: int
    sides: Flags  # those that it has values for


@dataclass(frozen=True)
class Census:
    """The first two are counts of members, of shape (sides, cells)."""

    members: Floats
    with_rows: Floats  # in any table
    tables: list[TableCensus]  # of the responses
    clustered: ClusterCounts | None  # in a cluster design
    presence: dict[int, int]  # as in `Specification`. Its columns follow the responses' own, in the next too
    has_values: Flags  # (sides, values)
    tails: list[Tail]  # for each of the responses' own columns
    repeated_booleans: list[str]  # the columns of true and false that some member has on several rows
    zero_sides: list[str]  # the columns that are 0 for one whole side of the graph, and not for the other
    mixed_by: list[Suspect]  # that do seem to name events
    with_traits: Floats  # (cells,)
    empty_cells: dict[str, int]
    rows_read: int
    lines_skipped: int
    rows_outside_arms: int
    rows_merged: int


def sides_with_values(filled: Flags, is_all_zero: Flags) -> Flags:
    """Mark the sides on which each column has values.

    Each array has the shape (sides, values). A side that is only filled up with zeros does not have the other's metric.
    """
    return np.asarray(filled & ~(is_all_zero & (filled & ~is_all_zero).any(axis=0)))


def mixing_events(suspects: list[Suspect], first: Floats, last: Floats, is_mixed: Flags) -> list[Suspect]:
    """Return the suspects that have several values: among one member's rows, or in a group at all if they surely name
    events.

    Each array has a row for each suspect: the groups' least and greatest hashes, and whether any member has several.
    """
    return [each for k, each in enumerate(suspects) if np.any(first[k] < last[k] if each.is_certain else is_mixed[k])]


def _over_cells(values: Floats, pick: np.ufunc) -> Floats:
    """Pick one value from each side's cells, or 0 for a side that has no value."""
    return np.nan_to_num(pick.reduce(values, axis=-1), nan=0.0, posinf=np.inf, neginf=-np.inf)


def _extremes(tally: Tally, values: int) -> Floats:
    """Return the least and the greatest value of each column, with shape (sides, 2, values)."""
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
    """Count, by column, the empty cells that count as 0. An empty cell of a mean leaves its member out instead."""
    empty = {each.amounts: int(tally["empty"].sum()) for each in responses.tables if each.amounts}
    for k, name in enumerate(responses.roles.values):
        sources = responses.tables_with(name)
        if not responses.roles.is_mean(name) and all(responses.tables[source].amounts is None for source in sources):
            # On a side where a column has no value at all, it does not apply. Those cells are not empty ones.
            cells = sum(tally["rows", source].sum(axis=1) for source in sources)
            empty[name] = int((cells - filled[:, k]) @ (has_values[:, k] | ~has_values[:, k].any()))
    return {name: count for name, count in empty.items() if count}


def _partial_means(tally: Tally, inputs: Inputs, has_values: Flags) -> list[int]:
    """Return the columns whose means leave out some members, or might leave out some newcomers."""
    roles, expected = inputs.responses.roles, tally["members"] * (tally["with_rows"] > 0)

    def leaves_some_out(k: int) -> bool:
        return bool((tally["with_value", k] < expected)[has_values[:, k]].any() or not has_values[:, k].any())

    means = [k for k, name in enumerate(roles.values) if roles.is_mean(name)]
    return [k for k in means if leaves_some_out(k) or inputs.experiment.newcomers.are_counted]


def _cluster_counts(tally: Tally, inputs: Inputs) -> ClusterCounts:
    clusters = [inputs.population.clusters_by_cell.get(cell, 0) for cell in range(tally["members"].shape[1])]
    return ClusterCounts(np.array(clusters, float), tally["by_bucket"][0], tally["by_bucket"][1:])


def _mixed_by(tally: Tally, suspects: list[Suspect]) -> list[Suspect]:
    numbers = range(len(suspects))
    first, last = (np.array([tally[end, k].values for k in numbers]) for end in ("first", "last"))
    return mixing_events(suspects, first, last, np.array([tally["mixed", k] for k in numbers]))


def take_census(tally: Tally, inputs: Inputs) -> Census:
    """Count each group's members and rows, from the tally of `member_tasks.count_members`."""
    responses, names = inputs.responses, inputs.responses.roles.values
    filled = np.array([tally["filled", k].sum(axis=1) for k in range(len(names))]).T
    extremes = _extremes(tally, len(names))
    has_values = sides_with_values(filled > 0, np.abs(extremes).max(axis=1) == 0)
    by_table, partial = _by_table(tally, inputs, has_values), _partial_means(tally, inputs, has_values)
    rows_read, rows_used = sum(inputs.by_member.rows_read), int(tally["is_row"].sum())
    return Census(
        members=tally["members"],
        with_rows=tally["with_rows"],
        tables=by_table,
        clustered=_cluster_counts(tally, inputs) if inputs.experiment.clustered else None,
        presence={k: len(names) + place for place, k in enumerate(partial)},
        has_values=np.c_[has_values, has_values[:, partial]],
        tails=[tally["tail", k] for k in range(len(names))],
        zero_sides=[names[k] for k in np.flatnonzero(((filled > 0) & ~has_values).any(axis=0))],
        mixed_by=_mixed_by(tally, responses.suspects),
        repeated_booleans=[
            name for k, name in enumerate(names) if responses.is_boolean(name) and tally["filled_again", k].any()
        ],
        with_traits=tally["with_traits"].sum(axis=0),
        empty_cells=_empty_cells(tally, responses, filled, has_values),
        rows_read=rows_read,
        lines_skipped=int(inputs.by_member.parts.tally["skipped"]),
        rows_outside_arms=rows_read - rows_used,
        rows_merged=rows_used - int(sum(each.with_rows.sum() for each in by_table)),
    )


# ----------------------------------------------------------------------------------------------------------------------
# Whether the exported tables cover every group. A group with no row at all was left out, and is not all zeros.


@dataclass(frozen=True)
class Coverage:
    shadow_responses: bool
    warnings: list[Notice]


def check_coverage(census: Census, arms: list[str], estimators: Registry) -> Coverage:
    """Find which groups the tables cover, and refuse if measured members are missing.

    Without shadow members, some estimators are still left.
    """
    if strangers := [each.label for each in census.tables if not each.with_rows.any()]:
        raise InputError(
            f"{strangers[0]}: shares no id with the members in the design's arms. Check that both use the same ids."
        )
    sides = census.has_values.any(axis=1) if census.has_values.any() else np.ones(len(census.has_values), bool)
    sizes = census.members[sides]
    _require_two_measured(sizes.min(axis=0), census.clustered.clusters if census.clustered else None, arms)

    warnings = []
    for each in census.tables:
        own = each.with_rows.any(axis=1) & (each.sides | ~each.sides.any())
        absent = ((census.members > 0) & (each.with_rows == 0))[own].any(axis=0)
        if absent.any():
            what = "responses" if len(census.tables) == 1 else f"responses in {each.label}"
            message = group_left_out(what, absent, arms, _needing_shadow(estimators))
            warnings.append(warn("shadow_responses_missing", message))
    has_shadow_responses = not warnings
    if Classic.name in estimators and sizes.sum(axis=0)[cells.SHADOW].min() < 2:
        message = "An arm has fewer than two shadow members, so classic and network are left out."
        warnings.append(warn("no_shadow", message))
    return Coverage(has_shadow_responses, warnings)


def _needing_shadow(estimators: Registry) -> str:
    """Name the estimators that use shadow members, as the subject of a sentence."""
    names = [name for name, each in estimators.items() if cells.SHADOW in each.groups]
    names += [NETWORK] if Classic.name in estimators else []
    return (
        f"{', '.join(names[:-1])} and {names[-1]} are" if names[1:] else f"{names[0] if names else 'no estimator'} is"
    )


def _require_two_measured(members: Floats, clusters: Floats | None, arms: list[str]) -> None:
    units = (members if clusters is None else np.minimum(members, clusters))[cells.MEASURED]
    if units.min() < 2:
        raise InputError(
            f'arm "{arms[units.argmin()]}" has fewer than two measured'
            f" {'members' if clusters is None else 'clusters'}, so no error can be estimated. Design the"
            " experiment with a larger measured share."
        )


def group_left_out(table: str, absent: Flags, arms: list[str], dropped: str) -> str:
    """Return the warning for a shadow group that a table lacks. A measured group is refused."""
    if absent[cells.MEASURED].any():
        group = cells.describe(cells.measured_cell(int(absent[cells.MEASURED].argmax())), arms)
        raise InputError(
            f"The {table} have no row for {group}. A whole group cannot be taken for zeros. Export the table for all"
            " measured and shadow members."
        )
    group = cells.describe(int(absent.argmax()), arms)
    return f"The {table} have no row for {group}, so {dropped} left out."


# ----------------------------------------------------------------------------------------------------------------------
# One value of each covariate for each member. One that the treatment could have touched would hide its effect.


@dataclass
class Covariates:
    columns: dict[str, Covariate] = field(default_factory=dict)  # by name
    warnings: list[Notice] = field(default_factory=list)


def _from_responses(tally: Tally, census: Census, inputs: Inputs) -> tuple[dict[str, str], list[Notice]]:
    """Find the covariates that come from the responses. Return the members' column that holds each one that is used."""
    roles, sources, warnings = inputs.responses.roles, {}, []
    unused, absent = list[str](), 0
    for k, name in enumerate(roles.covariates):
        # In a bipartite graph, a side that lacks the covariate may list whom it likes.
        with_rows = sum(census.tables[table].with_rows for table in inputs.responses.tables_with(name))
        without_row = np.maximum(census.members - with_rows, 0) * (with_rows > 0)
        if count := int(without_row[tally["count", f"covariate_{k}"].any(axis=1)].sum()):
            unused, absent = [*unused, name], max(absent, count)
            continue
        chosen, varying = name in roles.aggregates, int(tally["varying", k].sum())
        if chosen or not varying:
            sources[name] = f"covariate_{k}" if chosen else f"least_{k}"
        else:
            message = (
                f'The covariate "{name}" differs between the rows of {counted(varying, "member")}, so it may'
                " be an outcome, which would hide the effect. It was not used."
            )
            warnings.append(warn("covariate_varies", message))
    if unused:
        message = (
            f"Not used as a covariate: {some(unused)}. The responses have no row for {counted(absent, 'member')}, and"
            " having a row can be an effect of the treatment."
        )
        warnings.append(warn("covariate_not_used", message))
    return sources, warnings


def settle_covariates(tally: Tally, census: Census, inputs: Inputs) -> Covariates:
    """Settle which covariates are used.

    An empty one gets the mean, and a further covariate says which those are. The tally is from
    `member_tasks.count_members`.
    """
    in_responses, warnings = _from_responses(tally, census, inputs)
    in_traits = {name: f"trait_{k}" for k, name in enumerate(inputs.traits.covariates if inputs.traits else [])}
    settled, empty = Covariates(warnings=warnings), []
    for name, source in (in_responses | in_traits).items():
        given, needs_row = tally["count", source], name not in in_traits
        settled.columns[name] = Covariate(source, float(tally["sum", source].sum() / max(given.sum(), 1)))
        # A whole group that has no responses is not analysed, so its covariates are not missing.
        missing = tally["rows_without", source] if needs_row else census.members - given
        # On a side of a bipartite graph where it has no value at all, it does not apply.
        if count := int(missing[given.any(axis=1) | ~given.any()].sum()):
            settled.columns[f"{name} is empty"] = Covariate(source, None, needs_row)
            empty.append(f'"{name}" for {counted(count, "member")}')
    if empty:
        message = f"Covariates with no value: {some(empty)}. Those got the mean, with an indicator."
        settled.warnings.append(warn("covariate_filled", message))
    return settled
