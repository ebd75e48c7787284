"""Signs that one member is spelt two ways, or that two tables name different members. They move nobody."""

from collections.abc import Callable

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from oasis_spark.config import Config
from oasis_spark.design.inputs.sides import Side, Sides, barely
from oasis_spark.design.tasks.row_kinds import RowKind
from oasis_spark.errors import counted
from oasis_spark.notices import Notice, warn
from oasis_spark.runtime.shards.packing import Tally
from oasis_spark.tables.roster import Roster

_FEW = 0.001  # of all ids, or of all rows
_BUSY = 5  # times an average member's rows


def _sides(tally: Tally, config: Config) -> Sides:
    def side(name: str) -> Side:
        column, size = getattr(config.edges, name), int(tally[f"{name}s"])
        if tally["ids_of_text"]:
            return Side(column, size)
        ends = [end for key, end in tally.items() if key[:2] in (("least_id", name), ("greatest_id", name))]
        return Side(column, size, min(ends), max(ends))

    counts = (int(tally[name]) for name in ("on_both_sides", "edges", RowKind.SELF_LOOP.name))
    return Sides(side("producer"), side("consumer"), *counts)


def _twins(members: DataFrame) -> int:
    plain = F.regexp_replace(F.lower(F.trim("member")), r"^((?:[pc]:)?\d+)\.0+$", "$1")
    return members.agg(F.count("*") - F.count_distinct(plain)).collect()[0][0]


def _placeholders(tally: Tally, sides: Sides, label: str) -> list[Notice]:
    """A member may really be called "nan". One that has far more rows than the others is a placeholder."""
    rows = tally[RowKind.KEPT.name] + tally[RowKind.MIRROR.name]
    usual = {"producer": rows / sides.producers.size, "consumer": rows / sides.consumers.size}
    found = sorted((key[1:], count) for key, count in tally.items() if key[:1] == ("placeholder",))
    busy = [
        f'the {side} is "{text}" in {count / rows:.1%} of the rows'
        for (side, text), count in found
        if count > max(_FEW * rows, _BUSY * usual[side])
    ]
    return [warn("placeholder_ids", f"{label}: {', and '.join(busy)}.")] if busy else []


def id_warnings(
    members: Callable[[], DataFrame], tally: Tally, everyone: int, roster: Roster | None, config: Config, label: str
) -> list[Notice]:
    """The members themselves are looked at only where the tally of `design.tasks.merging` leaves a doubt."""
    sides = _sides(tally, config)
    producers, consumers, both = sides.producers.size, sides.consumers.size, sides.both
    with_edges, notices = producers + consumers - both, _placeholders(tally, sides, label)
    if not config.edges.bipartite and sides.barely_share_ids:
        message = (
            f"{label}: of {producers:,} producers and {consumers:,} consumers, the ids on both sides number {both:,}."
            " If they are different kinds of member, set edges.bipartite = true in a new experiment."
        )
        notices.append(warn("ids_barely_shared", message))
    elif not config.edges.bipartite and (sign := sides.sign_of_two_tables()):
        message = f"{label}: {both:,} ids are on both sides, and each counts as one member. But {sign}."
        notices.append(warn("ids_overlap_by_chance", message))
    if roster and barely(shared := with_edges + roster.size - everyone, with_edges, roster.size):
        message = (
            f"Unless it is only meant to add idle members, check --members: it lists {roster.size:,} members, and only"
            f" {shared:,} of them have an edge in {label}."
        )
        notices.append(warn("ids_barely_shared", message))
    if tally["odd_spellings"] > _FEW * everyone and (twins := _twins(members())) > _FEW * everyone:
        message = (
            f"{label}: {twins:,} of its ids differ from another only in letter case, padding or a final .0, and"
            " count as members of their own."
        )
        notices.append(warn("id_spellings", message))
    return notices + (_cluster_clash(members(), roster) if roster and roster.has_clusters else [])


def _cluster_clash(members: DataFrame, roster: Roster) -> list[Notice]:
    """A member in no cluster is hashed by its own id, which may also be the name of a cluster."""
    clustered = roster.frame.where(F.col("cluster").isNotNull())
    alone = members.select("member").join(clustered, "member", "left_anti")
    clashing = alone.join(clustered.select(F.col("cluster").alias("member")), "member", "left_semi")
    count, example = clashing.agg(F.count("*"), F.min("member")).collect()[0]
    if not count:
        return []
    message = (
        f"--members gives no cluster to {counted(count, 'member')} whose id is also a cluster's name (first:"
        f" {example}). Each is assigned and analysed with that cluster. That is still a fair draw."
    )
    return [warn("cluster_named_like_member", message)]
