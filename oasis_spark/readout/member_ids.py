"""Whose each row of a table of members is."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StringType
from scipy import stats

from oasis_spark.common import progress
from oasis_spark.common.words import fold
from oasis_spark.config import Config, MemberIds
from oasis_spark.errors import InputError
from oasis_spark.groups.columns import SIDES, member_text
from oasis_spark.tables.likely import id_cure
from oasis_spark.tables.roster import side_check
from oasis_spark.tables.spellings import WHOLE_FLOAT
from oasis_spark.tables.table import Check, InputTable, Value, first_values, not_finite

# ----------------------------------------------------------------------------------------------------------------------
# Which side of a bipartite graph a table of plain ids is about, judged from the ids that only one side has.

_STRAYS = 0.02  # of a table's ids, that may be the other side's: members of its own side that the graph lacks
_STRAYS_WHERE_IDS_OVERLAP = 0.1  # the same, of its ids that both sides have
_HARDLY_ANY, _NEARLY_AS_MANY = 0.2, 0.9  # the rate at which a table lists a side's own ids, over that for shared ids
_RULED_OUT, _IN_DOUBT = 0.001, 0.05  # chances. A doubt only costs the user a setting, so it takes less evidence


@dataclass(frozen=True)
class Overlap:
    """Counts of a graph's ids, or of those that a table has too."""

    only: dict[str, int]  # by side
    both: int


def _chance_of_so_few(side: str, listed: Overlap, graph: Overlap, ratio: float) -> float:
    """Return the chance of listing no more of this side's own ids, if the table listed them at `ratio` times its rate
    for shared ids.
    """
    own, count = ratio * graph.only[side], listed.only[side]
    return float(stats.binom.cdf(count, count + listed.both, own / (own + graph.both))) if own else 1.0


def fitting_sides(listed: Overlap, graph: Overlap) -> list[str]:
    """Return the sides that a table could be about. We go ahead only if there is exactly one.

    A table of creators has some who are not in the graph, and their numbers may be those of viewers who are. So a few
    of the other side's ids do not rule a side out. When there are many, the table could pass for one of viewers. What
    gives it away is that it lists far more of the viewers who share a creator's number than of the others.
    """
    known = listed.both + sum(listed.only.values())
    strays = max(_STRAYS * known, _STRAYS_WHERE_IDS_OVERLAP * listed.both)
    possible = [
        side
        for side, other in (SIDES, SIDES[::-1])
        if listed.only[other] <= strays and _chance_of_so_few(side, listed, graph, _HARDLY_ANY) >= _RULED_OUT
    ]
    if len(possible) == 1 and _chance_of_so_few(possible[0], listed, graph, _NEARLY_AS_MANY) < _IN_DOUBT:
        return []
    return possible


def _overlaps(table: InputTable, ids: Column, members: DataFrame) -> tuple[Overlap, Overlap]:
    member = F.col("member")
    graph = members.groupBy(F.substring(member, 3, 2**31 - 1).alias("id")).agg(
        *(F.max(member.startswith(f"{side[0]}:")).alias(side) for side in SIDES)
    )
    listed = table.frame.where(table.is_row).select(ids.alias("id")).distinct().withColumn("listed", F.lit(True))
    rows = graph.join(listed, "id", "left").groupBy(*SIDES).agg(F.count("listed"), F.count("*")).collect()

    def overlap(column: int) -> Overlap:
        counts = {(row.producer, row.consumer): row[column] for row in rows}
        only = {"producer": counts.get((True, False), 0), "consumer": counts.get((False, True), 0)}
        return Overlap(only, counts.get((True, True), 0))

    return overlap(2), overlap(3)


def find_side(table: InputTable, name: str, ids: Column, members: DataFrame, named_like: str | None) -> str:
    """Find which side of the graph a table's ids are on.

    `named_like` is the side that the column's name suggests, which counts unless the ids contradict it.
    """
    listed, graph = _overlaps(table, ids, members)
    fitting = fitting_sides(listed, graph)
    if len(fitting) == 1 and named_like in (None, fitting[0]):
        return fitting[0]
    if not listed.both and not any(listed.only.values()):
        raise InputError(
            f"{table.label}: shares no id with the members of the graph. Check that both use the same ids."
        )
    if named_like and listed.both and (named_like in fitting or listed.only[named_like] >= max(listed.only.values())):
        return named_like
    raise InputError(
        f'{table.label}: the graph is bipartite, and column "{name}" does not show which side this table is about. Of'
        f" its ids, {listed.only['producer']:,} are producers, {listed.only['consumer']:,} are consumers and"
        f' {listed.both:,} could be either. Name a side for each table, as in {table.section}.sides = ["producer",'
        ' "consumer"]. A table that holds both sides needs ids written p:7 and c:7.'
    )


def refuse_swapped(tables: Sequence[tuple[InputTable, Column, str]], members: DataFrame) -> None:
    """Refuse tables whose ids fit the other side of the graph.

    Each table comes with its ids and the side that the settings give it.

    The settings may overrule the ids of one side's tables. If those of both sides are at odds with them, the tables
    were most likely given in another order.
    """
    if len({side for _, _, side in tables}) < len(SIDES):
        return
    found = [(table, side, fitting_sides(*_overlaps(table, ids, members))) for table, ids, side in tables]
    if len({side for _, side, fitting in found if side not in fitting}) < len(SIDES):
        return
    for table, side, fitting in found:
        if fitting and side not in fitting:
            raise InputError(
                f"{table.label}: {table.section}.sides says that it is about {side}s, but its ids are those of"
                f" {fitting[0]}s. Give the tables in the order of {table.section}.sides. If they are in that order,"
                " write their ids as p:7 and c:7."
            )


# ----------------------------------------------------------------------------------------------------------------------
# What the responses and the traits share: a row is one member's, and its numbers must be finite.


@dataclass(frozen=True)
class IdSpelling:
    """How a graph spells its members' ids."""

    config: Config
    members: DataFrame

    @cached_property
    def _are_dotted(self) -> bool:
        return bool(self.members.where(F.col("member").contains(".")).take(1))

    def text(self, table: InputTable, name: str, required: bool = True) -> Value:
        """Return a column's ids in that spelling. If none of the graph's has a point, 42.0 is certainly 42."""
        value = table.id(name, required)
        text = value.column.cast("string")
        if isinstance(table.typed(name)[1], StringType) and not self._are_dotted:
            text = F.when(text.contains("."), F.regexp_replace(text, WHOLE_FLOAT, "$1")).otherwise(text)
        return Value(text, value.checks)


@dataclass(frozen=True)
class MemberColumn:
    """Whose each row of a table is."""

    keys: list[str]  # the table's columns of ids
    member: Column
    checks: list[Check]
    plain_ids: Column | None = None  # in a bipartite graph, if they do not say their own side


def id_names(config: Config, settings: MemberIds) -> tuple[str, ...]:
    """Return the columns that may hold a table's members, in the order in which they are tried."""
    sides = (*SIDES, config.edges.producer, config.edges.consumer) if config.edges.bipartite else ()
    return tuple(dict.fromkeys([*settings.id_columns, "member", *sides]))


def members_of(tables: list[InputTable], spelling: IdSpelling, settings: MemberIds) -> list[MemberColumn]:
    section, sides = tables[0].section, settings.sides
    if sides and not spelling.config.edges.bipartite:
        raise InputError(f"{section}.sides is set, but the graph is not bipartite. Unset it.")
    if sides and len(sides) != len(tables):
        raise InputError(
            f"{section}.sides names {len(sides)}, and --{section} gives {len(tables)}. Name a side for each table, in"
            " their order."
        )
    found = [_member_of(table, spelling, settings, sides[k] if sides else None) for k, table in enumerate(tables)]
    stated = zip(tables, found, sides, strict=True) if sides else []
    plain = [(table, each.plain_ids, side) for table, each, side in stated if each.plain_ids is not None]
    refuse_swapped(plain, spelling.members)
    return found


def _member_of(table: InputTable, spelling: IdSpelling, settings: MemberIds, side: str | None) -> MemberColumn:
    config = spelling.config
    name = next((name for name in id_names(config, settings) if table.find(name)), None)
    if name is None:
        wanted = {(settings.id_columns or ["member"])[0]: id_cure(table.section, "member", table.names)}
        raise InputError(*table.missing(wanted))
    is_ours = name not in settings.id_columns and name in ("member", *SIDES)
    if name in SIDES and is_ours:
        return _by_columns_of_sides(table, spelling)
    ids = spelling.text(table, name)
    if not config.edges.bipartite or (is_ours and side is None) or _carry_their_side(table, name):
        return MemberColumn([name], ids.column, ids.checks + side_check(config, ids.column, name))
    if side is None:
        named_like = next((each for each in SIDES if fold(getattr(config.edges, each)) == fold(name)), None)
        side = find_side(table, name, ids.column, spelling.members, None if settings.member == name else named_like)
        progress.note(f'{table.label}: the ids in "{name}" are taken for {side}s')
    return MemberColumn([name], member_text(config, ids.column, side), ids.checks, ids.column)


def _carry_their_side(table: InputTable, name: str) -> bool:
    """Say whether a column's ids are written p:7 and c:7."""
    own = table.find(name) or name
    if not isinstance(table.typed(own)[1], StringType):
        return False
    values = first_values(table, [own])[own]
    return 2 * sum(text[:2] in ("p:", "c:") for text in values) > len(values)


def _by_columns_of_sides(table: InputTable, spelling: IdSpelling) -> MemberColumn:
    sides = [side for side in SIDES if table.find(side)]
    ids = {side: spelling.text(table, side, required=len(sides) == 1) for side in sides}
    texts = [member_text(spelling.config, value.column, side) for side, value in ids.items()]
    checks = [check for value in ids.values() for check in value.checks]
    if len(sides) == 2:
        problem = 'both or neither of "producer" and "consumer" is filled in'
        checks.append(Check(texts[0].isNull() == texts[1].isNull(), problem, "Each row must be one member's."))
    return MemberColumn(sides, F.coalesce(*texts), checks)


def finite_numbers(table: InputTable, names: list[str]) -> tuple[list[Column], list[Check]]:
    columns, checks, cure = [], [], "Give a finite number, or leave the cell empty."
    for name in names:
        number = table.number(name)
        columns.append(number.column)
        checks += [
            *number.checks,
            Check(not_finite(number.column), f'column "{name}" is NaN or infinite', cure, number.column),
        ]
    return columns, checks
