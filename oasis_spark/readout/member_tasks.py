"""What executors run on the members: from rows of responses to a row for each member, and from those to sums.

No id gets this far. A member is known by its `key`, a 64-bit hash of its id, which also gives its shard. A dated row is
known by its `time_slice`: how many of the earlier days that are read out come before it.
"""

import operator
import pickle
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import reduce
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np
import pyarrow as pa
from threadpoolctl import threadpool_limits

from oasis_spark.common.arrays import BUCKETS, Flags, Floats, Ints
from oasis_spark.common.grouped import sums_by, sums_by_index
from oasis_spark.groups.cells import arm_of, in_arm
from oasis_spark.runtime.batches import columns, combined, distinct, gathered, matrix, positions, with_columns
from oasis_spark.runtime.shards.packing import TO, Contents, Shard, Tally, shard_of
from oasis_spark.runtime.shards.tallies import TALLY, Greatest, Key, Least, Sample
from oasis_spark.stats.costs import GROUPS, GroupSums
from oasis_spark.stats.members import PRODUCER_SIDE, Members, Scale, Tail
from oasis_spark.stats.newcomers import NewcomerEncoder
from oasis_spark.stats.segments import Whole, read_out_level
from oasis_spark.stats.specification import EVERYONE
from oasis_spark.stats.sums import Encoder, Sums

# ----------------------------------------------------------------------------------------------------------------------
# Which slice of days a row is in, and where its member is in the experiment.


def time_slices(rows: pa.Table, cuts: list[int]) -> Ints:
    """Return the time slice of each row, from a `day` that counts from 1970 as the cuts do.

    Rows without that column are all in the first.
    """
    if "day" not in rows.column_names:
        return np.zeros(len(rows), np.int16)
    return np.searchsorted(cuts, rows["day"].to_numpy()).astype(np.int16)


def is_within(time_slice: Ints, slices: range) -> Flags:
    return (time_slice >= slices.start) & (time_slice < slices.stop)


def by_time_slice(key: Ints, time_slice: Ints) -> pa.Array:
    """Return one hash for a key and a time slice."""
    return pa.array(key ^ time_slice.astype(np.int64) * 0x1E3779B97F4A7C15)


def place(rows: pa.Table, prefix: str, runs: int) -> tuple[Ints, Ints, Flags]:
    """Return the cell and the unit as the first runs had them, and whether they did.

    The columns are those of `experiment.with_place`.
    """
    if f"{prefix}since" not in rows.column_names:
        return rows[f"{prefix}cell"].to_numpy(), rows[f"{prefix}key"].to_numpy(), np.ones(len(rows), bool)
    key, cell, unit, since, own_cell = (
        rows[prefix + name].to_numpy() for name in ("key", "cell", "unit", "since", "own_cell")
    )
    is_known = since < runs
    return np.where(is_known, cell, own_cell), np.where(is_known, unit, key), is_known


def whose(rows: pa.Table) -> pa.Table:
    """Return the columns that describe a row's member, should that turn out to be a newcomer."""
    names = ("key", "cell", "unit", "since", "own_cell", "side", "chance", "is_admitted")
    return rows.select([name for name in names if name in rows.column_names])


# ----------------------------------------------------------------------------------------------------------------------
# Tables to the arrays of `stats`, and back.


def numbered_columns(rows: pa.Table, *prefixes: str) -> list[str]:
    """Return the names prefix_0, prefix_1, and so on, of those columns that the rows have."""
    return [name for name in rows.column_names if name.rpartition("_")[0] in prefixes]


def column_array(rows: pa.Table, name: str) -> Any:
    """Return a column as an array that is wide enough to compute with.

    Small integers travel as bytes, in which arithmetic would overflow.
    """
    values = np.asarray(rows[name])
    return values.astype(np.int64, copy=False) if values.dtype.kind == "i" else values


def as_members(rows: pa.Table) -> Members:
    bucket, side, cell = (column_array(rows, name) for name in ("bucket", "side", "cell"))
    return Members(bucket, side, cell, *(matrix(rows, name).T for name in ("values", "design_features", "covariates")))


# ----------------------------------------------------------------------------------------------------------------------
# How a member's rows of responses combine. They are kept as parts, one for each time slice of days.

Column = tuple[str, str, Any]  # its name, how its parts combine, and its values


def _figure(name: str, count: str, aggregate: str, values: Floats) -> Iterator[Column]:
    is_filled = ~np.isnan(values)
    yield (name, "max", values) if aggregate == "max" else (name, "sum", np.where(is_filled, values, 0.0))
    yield count, "sum", is_filled.astype(np.int32)


def _finished(total: Floats, count: Ints, aggregate: str) -> Floats:
    """Turn totals and counts into the aggregate, with NaN where there is no value."""
    return np.where(count > 0, total / np.maximum(count, 1) if aggregate == "mean" else total, np.nan)


@dataclass(frozen=True)
class Combining:
    """A member's totals are:

    is_row, rows_t                    its rows, in all and in each table
    empty                             its events with no amount
    value_k, filled_k                 a column of values, and how many rows have one
    covariate_k, given_k              likewise. least_k and greatest_k show whether it only repeats
    first_suspect_k, last_suspect_k   the least and the greatest hash of a column that may name events
    """

    tables: int
    values: list[str]  # for each, "sum", "mean" or "max"
    # Rows that cancel, such as a payment and its refunds, leave 0 and not their rounding errors. For each value, this
    # is the share of a member's largest below which its total is 0.
    roundings: list[float]
    covariates: list[str]
    suspects: int
    cuts: list[int]  # the days on which time slices end

    @property
    def width(self) -> int:
        """Return the length of a row's `numbers`: the values, the covariates and the suspects, with NaN for an empty
        one.
        """
        return len(self.values) + len(self.covariates) + self.suspects

    def _columns(self, table: Ints, empty: Ints, numbers: Floats) -> Iterator[Column]:
        values, covariates, suspects = np.split(numbers, np.cumsum([len(self.values), len(self.covariates)]))
        yield "empty", "sum", empty.astype(np.int32)
        for k in range(self.tables):
            yield f"rows_{k}", "sum", (table == k).astype(np.int32)
        for k, column in enumerate(values):
            yield from _figure(f"value_{k}", f"filled_{k}", self.values[k], column)
            if self.roundings[k]:
                yield f"largest_{k}", "max", np.abs(column)
        for k, column in enumerate(covariates):
            yield from _figure(f"covariate_{k}", f"given_{k}", self.covariates[k], column)
            yield from ((f"least_{k}", "min", column), (f"greatest_{k}", "max", column))
        for k, column in enumerate(suspects):
            yield from ((f"first_suspect_{k}", "min", column), (f"last_suspect_{k}", "max", column))

    def _combined(self, parts: pa.Table, number: Ints, count: int) -> dict[str, Any]:
        none = self._columns(np.zeros(0, int), np.zeros(0, int), np.zeros((self.width, 0)))
        return {name: combined(how, number, parts[name].to_numpy(), count) for name, how, _ in none}

    def merged(self, parts: pa.Table) -> pa.Table:
        """Merge the parts, until there is one for each key and time slice."""
        number, one = distinct(by_time_slice(*columns(parts, "key", "time_slice")))
        if len(one) == len(parts):
            return parts
        return with_columns(parts.select(["key", "time_slice"]).take(one), **self._combined(parts, number, len(one)))

    def scan(self, rows: pa.Table) -> tuple[Contents, Tally]:
        """Total a chunk of rows by member and time slice. A row's `numbers` are null if it is only to be counted."""
        table, is_row, skipped, fault = columns(rows, "table", "is_row", "skipped", "fault")
        tally = {"rows": np.bincount(table[is_row], None, self.tables), "skipped": skipped.sum(), "faults": fault.sum()}
        numbers = np.concatenate([np.zeros(0), *(chunk.flatten().to_numpy() for chunk in rows["numbers"].chunks)])
        rows = rows.drop_columns("numbers").filter(rows["numbers"].is_valid())
        found = self._columns(
            rows["table"].to_numpy(), rows["empty"].to_numpy(), numbers.reshape(-1, self.width).T.copy()
        )
        keys = {"key": rows["key"], "time_slice": time_slices(rows, self.cuts)}
        tables = {"responses": self.merged(pa.table(keys | {name: values for name, _, values in found}))}
        if "cell" in rows.column_names:
            tables["seen"] = whose(rows).take(distinct(rows["key"])[1])
        return {
            name: with_columns(each, **{TO: shard_of(each["key"].to_numpy())}) for name, each in tables.items()
        }, tally

    def totals(self, parts: pa.Table, member: Ints, count: int, slices: range) -> dict[str, Any]:
        """Total the parts for each of `count` members, over those time slices. `member` says whose each part is."""
        counts = is_within(parts["time_slice"].to_numpy(), slices) & (member >= 0)
        sums = self._combined(parts, np.where(counts, member, count).astype(np.intp), count + 1)
        found = {name: values[:count] for name, values in sums.items()}
        for k, rounding in enumerate(self.roundings):
            value = _finished(found[f"value_{k}"], found[f"filled_{k}"], self.values[k])
            if rounding:
                value[np.abs(value) <= rounding * found.pop(f"largest_{k}")] = 0.0
            found[f"value_{k}"] = value
        for k, aggregate in enumerate(self.covariates):
            found[f"covariate_{k}"] = _finished(found[f"covariate_{k}"], found[f"given_{k}"], aggregate)
        return found | {"is_row": sum(found[f"rows_{k}"] for k in range(self.tables))}

    def by_key(self, shard: Contents, blank: Contents, slices: range) -> pa.Table:
        """Return the totals of everyone who has a row, with null where there is no value."""
        parts = (blank | shard)["responses"]
        member, one = distinct(parts["key"])
        totals = self.totals(parts, member, len(one), slices)
        with_nulls = {name: pa.array(values, from_pandas=True) for name, values in totals.items()}
        return pa.table({"key": parts["key"].take(one), **with_nulls})


# ----------------------------------------------------------------------------------------------------------------------
# Every member has one shard, to which all that is known of it is sent. A shard has these tables:
#
#     people      the members of the population
#     newcomers   any others who have a row. Those who are counted are marked `is_admitted`
#     responses   the parts of their totals
#
# A `member` is a place among the people and then the newcomers. A kind of design may add columns and tables.


def route(rows: pa.Table, name: str) -> Contents:
    return {name: with_columns(rows, **{TO: shard_of(rows["key"].to_numpy())})}


def _newcomers(tables: Contents, people: pa.Table) -> pa.Table:
    seen = tables.get("seen", people.select(["key", "cell", "side", "chance"]).slice(0, 0))
    seen = seen.filter(positions(seen["key"], people["key"]) < 0)
    return seen.take(distinct(seen["key"])[1])


def member_keys(shard: Contents) -> pa.Array:
    return pa.array(np.r_[shard["people"]["key"].to_numpy(), shard["newcomers"]["key"].to_numpy()])


def settle(
    shard: Shard, blank: Contents, combining: Combining, attach: Callable[[Contents, Contents], Contents] | None
) -> Contents:
    """Arrange the rows that have arrived.

    `attach` is given them and the arranged tables, and returns its own.
    """
    arrived = {name: rows.drop_columns(TO) for name, rows in blank.items()} | shard
    people = arrived["people"].combine_chunks()
    people = with_columns(people, bucket=people["unit"].to_numpy() % BUCKETS)
    settled = {"people": people, "newcomers": _newcomers(arrived, people)}
    keys, parts = member_keys(settled), arrived["responses"]
    parts = combining.merged(parts.filter(positions(parts["key"], keys) >= 0))
    settled["responses"] = with_columns(parts.drop_columns("key"), member=positions(parts["key"], keys))
    return settled | (attach(arrived, settled) if attach else {})


def survey(shard: Shard, further: Callable[[Shard], Tally] | None) -> Tally:
    """Count the people, and take whatever first look the kind of design asks for."""
    return {"size": len(shard["people"])} | (further(shard) if further else {})


def are_analysed(shard: Shard) -> Flags:
    """Return for each member whether it is of the population, or a newcomer who is counted."""
    return np.r_[np.ones(len(shard["people"]), bool), shard["newcomers"]["is_admitted"].to_numpy()]


def places(shard: Shard, runs: int) -> tuple[Ints, Ints]:
    """Return each member's cell and unit."""
    people, (cell, unit, _) = shard["people"], place(shard["newcomers"], "", runs)
    return np.r_[people["cell"].to_numpy(), cell], np.r_[people["unit"].to_numpy(), unit]


# ----------------------------------------------------------------------------------------------------------------------
# A shard's part of the census. Each count has the shape (sides, cells).


class ByGroup:
    """Reduces a column of some members to an array of shape (sides, cells)."""

    def __init__(self, side: Ints, cell: Ints, shape: tuple[int, int]) -> None:
        self._group, self._shape, self._size = side.astype(np.intp) * shape[1] + cell, shape, shape[0] * shape[1]

    def total(self, values: Any) -> Floats:
        return sums_by(self._group, values, self._size).reshape(self._shape)

    def least(self, values: Floats) -> Least:
        return Least(combined("min", self._group, values, self._size).reshape(self._shape))

    def greatest(self, values: Floats) -> Greatest:
        return Greatest(combined("max", self._group, values, self._size).reshape(self._shape))


def count_members(members: dict[str, Any], shape: tuple[int, int], combining: Combining, clustered: bool) -> Tally:
    """Count one shard's people for the census. `members` are their columns, with their totals of responses."""
    groups, size = ByGroup(members["side"], members["cell"], shape), shape[0] * shape[1]
    total, least, greatest = groups.total, groups.least, groups.greatest
    has_row, tables = members["is_row"] > 0, range(combining.tables)
    tally: Tally = {name: total(members[name]) for name in ("is_row", "empty")}
    tally |= {"members": total(None), "with_rows": total(has_row), "with_traits": total(members["has_traits"])}
    for k in tables:
        rows = members[f"rows_{k}"]
        tally |= {("rows", k): total(rows), ("with_rows", k): total(rows > 0), ("with_one_row", k): total(rows == 1)}
    for k, aggregate in enumerate(combining.values):
        value, filled = members[f"value_{k}"], members[f"filled_{k}"]
        counted = value if aggregate == "mean" else np.where(filled > 0, value, 0.0)
        tally |= {("least", k): least(counted), ("greatest", k): greatest(counted), ("filled", k): total(filled)}
        tally["tail", k] = Tail.of(counted, members["key"])
        tally |= {("with_value", k): total(filled > 0), ("filled_again", k): total(filled > 1)}
    for k in range(combining.suspects):
        first, last = members[f"first_suspect_{k}"], members[f"last_suspect_{k}"]
        tally |= {("first", k): least(first), ("last", k): greatest(last), ("mixed", k): total(first < last)}
    for k in range(len(combining.covariates)):
        tally["varying", k] = total(members[f"least_{k}"] < members[f"greatest_{k}"])
    for name, column in members.items():
        if name.rpartition("_")[0] in ("covariate", "least", "trait"):  # whatever can become a covariate
            is_empty = np.isnan(column)
            tally |= {("sum", name): total(np.where(is_empty, 0.0, column)), ("count", name): total(~is_empty)}
            tally["rows_without", name] = total(is_empty & has_row)
    if clustered:
        slot = (members["side"].astype(np.intp) * BUCKETS + members["bucket"]) * shape[1] + members["cell"]
        who = [None, *(members[f"rows_{k}"] > 0 for k in tables)]
        counts = [np.bincount(slot, each, size * BUCKETS) for each in who]
        tally["by_bucket"] = np.array(counts, float).reshape(len(who), shape[0], BUCKETS, shape[1])
    return tally


# ----------------------------------------------------------------------------------------------------------------------
# A row for each member at each point, from the tables of its shard.

PEOPLE, NEWCOMERS = 0, 1
_KEPT = ("bucket", "side", "cell", "chance", "is_row")
_KEPT_BY_NUMBER = ("design_features", "level", "value", "covariate", "least", "trait")


def table_name(who: int, point: int) -> str:
    return f"{'newcomers' if who == NEWCOMERS else 'people'} at {point}"


@dataclass(frozen=True)
class Attached:
    """What a kind of design adds to one shard's members, through one day."""

    columns: dict[int, dict[str, Any]] = field(default_factory=dict)  # for PEOPLE, and for any NEWCOMERS
    seen: Ints | None = None  # the members who have a row in its table of pairs
    tally: Tally = field(default_factory=dict)
    contents: Contents = field(default_factory=dict)  # anything else that it wants kept with the shard


@dataclass(frozen=True)
class Point:
    """The experiment through one day, or in one week."""

    slices: range  # the time slices that it includes
    runs: int  # how many had begun
    # Given the shard, each member's cell, and the rows of PEOPLE and any NEWCOMERS:
    attach: Callable[[Shard, Ints, dict[int, pa.Table]], Attached] | None


@dataclass(frozen=True)
class Tabulating:
    """Gives a shard a row for each member at each point, and a tally by point and name."""

    points: list[Point]
    combining: Combining
    shape: tuple[int, int]  # the numbers of sides and of cells
    clustered: bool
    counts_newcomers: bool
    sampled: float  # the share of the people that goes to the driver
    ranked: list[int]  # the columns of values that percentiles are taken of
    ranked_share: float  # of the people, who go to the driver with those alone

    def __call__(self, shard: Shard) -> Contents:
        found: Contents = {TALLY: {}}
        for number, point in enumerate(self.points):
            tables, tally, further = self._at(shard, point)
            found |= {table_name(who, number): table for who, table in tables.items()} | further
            found[TALLY] |= {(number, name): value for name, value in tally.items()}
        return found

    def _at(self, shard: Shard, point: Point) -> tuple[dict[int, pa.Table], Tally, Contents]:
        people, parts = shard["people"], shard["responses"]
        size, (cell, unit) = len(people), places(shard, point.runs)
        totals = self.combining.totals(parts, parts["member"].to_numpy(), len(cell), point.slices)
        own: dict[str, Any] = {name: people[name].to_numpy() for name in people.column_names}
        own |= {name: values[:size] for name, values in totals.items()}
        numbered = [name for name in own if name.rpartition("_")[0] in _KEPT_BY_NUMBER]
        tables = {PEOPLE: pa.table({name: own[name] for name in (*_KEPT, *numbered)})}
        if self.counts_newcomers:
            values = {
                name: each[size:] for name, each in totals.items() if name.rpartition("_")[0] in ("value", "rows")
            }
            placed = {"cell": cell[size:], "unit": unit[size:], "bucket": unit[size:] % BUCKETS}
            tables[NEWCOMERS] = with_columns(shard["newcomers"], **placed, **values)

        attached = point.attach(shard, cell, tables) if point.attach else Attached()
        tables = {who: with_columns(rows, **attached.columns.get(who, {})) for who, rows in tables.items()}
        tally = count_members(own, self.shape, self.combining, self.clustered) | attached.tally
        tally["sample"] = Sample(tables[PEOPLE].filter(own["chance"] < self.sampled))
        if self.ranked:
            narrow = tables[PEOPLE].select(["bucket", "side", "cell", *(f"value_{k}" for k in self.ranked)])
            tally["ranked"] = Sample(narrow.filter(own["chance"] < self.ranked_share))
        if self.counts_newcomers:
            is_seen = totals["is_row"] > 0
            if attached.seen is not None:
                is_seen[attached.seen] = True
            tables[NEWCOMERS] = rows = tables[NEWCOMERS].filter((is_seen & in_arm(cell) & are_analysed(shard))[size:])
            tally["newcomers"] = np.array([len(rows), np.sum(rows["side"].to_numpy() == PRODUCER_SIDE)])
            tally["newcomers_rows"] = matrix(rows, "rows").sum(axis=1)
        return tables, tally, attached.contents


def added(pieces: list[Any]) -> Any:
    return reduce(operator.add, pieces)


# ----------------------------------------------------------------------------------------------------------------------
# Members' rows to what the estimators need, once the census has settled their columns.

_MEMBERS_AT_ONCE = 200_000


@dataclass(frozen=True)
class Covariate:
    source: str  # a column of the members, which is NaN where it is empty
    mean: float | None  # what an empty one becomes. With None, the covariate says which those are
    needs_row: bool = False  # a member who has no row of responses is not said to lack it

    def of(self, rows: pa.Table) -> Floats:
        values = rows[self.source].to_numpy()
        if self.mean is not None:
            return np.where(np.isnan(values), self.mean, values)
        return 1.0 * (np.isnan(values) & ((rows["is_row"].to_numpy() > 0) | (not self.needs_row)))


@dataclass(frozen=True)
class Rows:
    """One of the shards' tables of members, with values_0, values_1, … and covariates_0, covariates_1, …"""

    name: str
    presence: list[int]  # the values whose means leave out the members who have none. Any other counts those as 0
    covariates: list[Covariate]
    as_arrays: Callable[[pa.Table], Any]  # turns finished rows into `Members`, or into the kind of design's subclass

    def finished(self, rows: pa.Table) -> pa.Table:
        given = columns(rows, *numbered_columns(rows, "value"))
        values = [each if k in self.presence else np.where(np.isnan(each), 0.0, each) for k, each in enumerate(given)]
        values += [1.0 * ~np.isnan(given[k]) for k in self.presence]
        return with_columns(
            rows.drop_columns(numbered_columns(rows, "value", "covariate", "least", "trait")),
            **{f"values_{k}": each for k, each in enumerate(values)},
            **{f"covariates_{k}": each.of(rows) for k, each in enumerate(self.covariates)},
        )

    def __call__(self, shard: Shard) -> pa.Table:
        return self.finished(shard[self.name])

    def sample(self, shard: Shard, share: float) -> Tally:
        rows = self(shard)
        return {"sample": Sample(rows.filter(rows["chance"].to_numpy() < share))}


def sum_members(shard: Shard, wanted: list[tuple[Rows, Encoder]], groups: int, chosen: range) -> dict[Key, Sums]:
    """Take the sums for each readout that is wanted, and each of the chosen groups.

    The buckets are dealt into so many groups.
    """
    found: dict[Key, Sums] = {}
    with threadpool_limits(1):
        for number, (rows, encoder) in enumerate(wanted):
            members = rows.as_arrays(rows(shard))
            group = members.bucket % groups
            for each in np.intersect1d(group, chosen).tolist():
                found[number, each] = Sums.of(members if np.all(group == each) else members[group == each], encoder)
    return found


def sum_newcomers(shard: Shard, rows: Rows, encoder: NewcomerEncoder) -> dict[Key, Floats]:
    totals = encoder.totals(rows.as_arrays(rows(shard)))
    return {(int(k),): totals[k] for k in np.flatnonzero(totals.any(axis=(1, 2, 3)))}


def count_capped(
    shard: Shard, tables: list[Rows], scale: Scale, has_values: Flags, capped: list[int], arms: int
) -> Tally:
    """Tally what the caps cut off.

    Each level gets an array of shape (arms, capped columns, 6), over the members who have a value.

    The six are their number, those whose value is not 0 or is capped, those that the cap raised and lowered, and by how
    much it did each.
    """
    tally: Tally = {}
    for rows in (each(shard) for each in tables):
        side, cell = columns(rows, "side", "cell")
        figures = []
        for k in capped:
            value = np.where(has_values[side, k], rows[f"values_{k}"].to_numpy(), np.nan)
            raised, lowered = np.fmax(scale.low[k] - value, 0.0), np.fmax(value - scale.high[k], 0.0)
            matters = (np.abs(value) > 0) | (raised > 0) | (lowered > 0)
            figures += [~np.isnan(value), matters, raised > 0, lowered > 0, raised, lowered]
        for level in (np.full(len(rows), EVERYONE), *matrix(rows, "level").astype(int)):
            levels, place = np.unique(level, return_inverse=True)
            sums = [sums_by(place * arms + arm_of(cell), each, len(levels) * arms) for each in figures]
            for number, found in zip(levels, np.transpose(sums).reshape(-1, arms, len(capped), 6), strict=True):
                tally[int(number)] = tally.get(int(number), 0) + found
    return tally


def sum_groups(shard: Shard, blank: Contents, combining: Combining, scale: Scale) -> Tally:
    """Sum the responses of the members who are `compared`, by their bucket and group. Any caps are those of `scale`."""
    tables = blank | shard
    members, parts = tables["compared"], tables["responses"]
    totals = combining.totals(
        parts, positions(parts["key"], members["key"]), len(members), range(len(combining.cuts) + 1)
    )
    values = np.column_stack([totals[f"value_{k}"] for k in range(len(combining.values))])
    counts = ~np.isnan(values) | (np.array(combining.values) != "mean")
    capped = np.nan_to_num(values).clip(scale.low[: values.shape[1]], scale.high[: values.shape[1]])
    with_rows = np.column_stack([totals[f"rows_{k}"] > 0 for k in range(combining.tables)])
    slot = column_array(members, "bucket") * len(GROUPS) + column_array(members, "group")

    def by_group(figures: Any) -> Floats:
        return sums_by_index(slot, figures.astype(float), BUCKETS * len(GROUPS)).reshape(BUCKETS, len(GROUPS), -1)

    sizes = by_group(np.ones((len(members), 1)))[..., 0]
    return {"sums": GroupSums(sizes, by_group(with_rows), by_group(capped * counts), by_group(counts))}


def _sums_by_level(batches: Iterable[pa.RecordBatch], rows: Rows, encoder: Encoder) -> Iterator[tuple[int, Sums]]:
    for chunk in gathered(batches, _MEMBERS_AT_ONCE):
        for level, start, size in zip(*np.unique(chunk["level"], return_index=True, return_counts=True), strict=True):
            yield int(level), Sums.of(rows.as_arrays(chunk.slice(start, size)), encoder)


def read_out_levels(batches: Iterable[pa.RecordBatch], rows: Rows, whole: Whole) -> Iterator[pa.RecordBatch]:
    """Yield a row with the readout of each level, from members who are sorted by level."""
    with threadpool_limits(1):
        for level, pieces in groupby(_sums_by_level(batches, rows, whole.encoder), itemgetter(0)):
            total = reduce(lambda one, other: Sums.merge([one, other]), map(itemgetter(1), pieces))
            readout = pickle.dumps(read_out_level(total, level, whole))
            yield pa.record_batch(
                [pa.array([level], pa.int32()), pa.array([readout], pa.binary())], ["level", "readout"]
            )
