"""Signs that an edge log is not what the method needs."""

import datetime as dt
import itertools
import statistics
from collections.abc import Callable
from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from oasis_spark.boosts.design.edges import score_label
from oasis_spark.boosts.design.graph_tasks import RowKind
from oasis_spark.common.words import day_spans
from oasis_spark.config import Config
from oasis_spark.errors import counted, quoted, some
from oasis_spark.notices import Notice, warn
from oasis_spark.runtime.shards.packing import Tally
from oasis_spark.tables.likely import names_a_thing, words_of
from oasis_spark.tables.roster import Roster

# ----------------------------------------------------------------------------------------------------------------------
# Whether a log's producers and consumers are different kinds of member, judged from their ids.

_ENOUGH_IDS = 20
_BARELY = 0.05  # of the smaller set of ids
_DENSE = 0.5  # of the numbers from a side's least id to its greatest
_OUTNUMBERED = 1.25  # the other side's ids, over that range
_CLEARLY = 7  # such pairs expected by chance, of which there is none once in a thousand logs


def barely(shared: int, one: int, other: int) -> bool:
    return min(one, other) >= _ENOUGH_IDS and shared < _BARELY * min(one, other)


@dataclass(frozen=True)
class Side:
    column: str
    size: int
    least: int | None = None  # if all ids are whole numbers
    greatest: int | None = None


@dataclass(frozen=True)
class Sides:
    producers: Side
    consumers: Side
    both: int
    pairs: int
    self_pairs: int  # rows whose two ids are the same

    @property
    def barely_share_ids(self) -> bool:
        return barely(self.both, self.producers.size, self.consumers.size)

    @property
    def _avoids_self_pairs(self) -> bool:
        """Say whether the log clearly avoids rows with the same id on both sides.

        Two tables' numbers would sometimes meet in one row. A feed never shows members to themselves.
        """
        return not self.self_pairs and self.pairs * self.both >= _CLEARLY * self.producers.size * self.consumers.size

    def sign_of_two_tables(self) -> str | None:
        """Say in a clause why the ids that both sides share seem to be shared by accident, or return None.

        Members who produce are scattered among those who consume. Two tables' serial numbers are not: the smaller
        table's fill a stretch of the larger one's.
        """
        small, large = sorted((self.producers, self.consumers), key=lambda side: side.size)
        if not self.both:
            return None
        if (
            small.least is not None
            and small.greatest is not None
            and small.size >= _ENOUGH_IDS
            and not self._avoids_self_pairs
        ):
            stretch = small.greatest - small.least + 1
            if small.size >= _DENSE * stretch and large.size >= _OUTNUMBERED * stretch:
                return (
                    f'the ids in "{small.column}" fill the numbers from {small.least} to {small.greatest}, while those'
                    f' in "{large.column}" run from {large.least} to {large.greatest}, as if from two tables'
                )
        are_things = [names_a_thing(side.column) for side in (self.producers, self.consumers)]
        if are_things == [True, False]:
            return f'"{self.producers.column}" is named like a thing, and "{self.consumers.column}" is not'
        return None


# ----------------------------------------------------------------------------------------------------------------------
# Signs that one member is spelt two ways, or that two tables name different members. They move nobody.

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
    """Warn of ids that stand for nobody.

    A member may really be called "nan". One that has far more rows than the others is a placeholder.
    """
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
    """Warn of what is amiss in the ids.

    The members themselves are looked at only where the tally of `graph_tasks` leaves a doubt.
    """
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
    """Warn where a member's id is also a cluster's.

    A member in no cluster is hashed by its own id, which may also be the name of a cluster.
    """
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


# ----------------------------------------------------------------------------------------------------------------------
# Signs that an edge log is not what the method needs. They rest on the tally of `graph_tasks`.

POSITION_WORDS = {"position", "pos", "rank", "ranking", "slot", "index", "idx"}
LOGIT_WORDS = {"logit", "logits", "logodds", "odds"}

_ENOUGH = 10  # consumers, or rows on an ordinary day
_MOSTLY = 0.8  # of the consumers, whose scores look like positions
_MANY_BLANK, _SOME_BLANK = 1 / 3, 0.05  # of the consumers, whose scores are all 0
_NEARLY_ALL = 0.9  # of an arm's zeros, that are those consumers'
_THIN_DAY = 0.05  # of an ordinary day's rows
_THIN_NEEDS = 100  # rows on an ordinary day, before a thin one cannot be chance


def _identical_arms(tally: Tally, config: Config) -> list[Notice]:
    """Warn of arms that rank alike. After a pilot no consumer has two arms' scores to compare."""
    pairs = itertools.combinations(enumerate(config.arm_names), 2) if not config.pilot else ()
    same = [f'"{one}" and "{other}"' for (k, one), (j, other) in pairs if not tally["differ", k, j]]
    if not same:
        return []
    message = (
        f"The arms {some(same, 5)} give every consumer the same probabilities. Only a score's share of its consumer's"
        " total counts, so multiplying all of them changes nothing."
    )
    return [warn("arms_identical", message)]


def _missing_scores(config: Config) -> list[Notice]:
    """Warn of an arm that has no score while another has one.

    An unweighted graph has no scores, and its treatments are formulas. Otherwise a score was forgotten.
    """
    lacking, control = [arm.name for arm in config.arms if not (arm.score or arm.score_sql)], config.arms[0]
    if not lacking or not (control.score_sql or any(arm.score for arm in config.arms)):
        return []
    message = f"There is no score for arm {quoted(lacking)}, so it would show every item equally often."
    return [warn("arm_without_score", message)]


def _positions(tally: Tally, arm: int, config: Config) -> list[Notice]:
    consumers, fitting = tally["with_rows", arm], tally["with_positions", arm]
    is_named_so = bool(POSITION_WORDS & set(words_of(config.arms[arm].score or "")[-1:]))
    if tally["fractions", arm] or not (is_named_so or (consumers >= _ENOUGH and fitting >= _MOSTLY * consumers)):
        return []
    message = (
        f"The values of {score_label(config.arms[arm])} look like positions or ranks. They are taken for scores, so an"
        " item at position 10 counts for ten times the exposure of one at position 1."
    )
    return [warn("scores_look_like_positions", message)]


def _logits(arm: int, config: Config) -> list[Notice]:
    """Warn of a score that seems to be a logit. Negative scores are refused, so only a name is left to go by."""
    if not LOGIT_WORDS & set(words_of(config.arms[arm].score or "")):
        return []
    message = f"By its name, {score_label(config.arms[arm])} holds logits, and they are taken for scores as they are."
    return [warn("scores_look_like_logits", message)]


def _filled_blanks(tally: Tally, arm: int, config: Config) -> list[Notice]:
    """Warn where missing scores seem to have been filled with 0.

    A ranker's own zeros are scattered over its consumers. A pilot's missing scores take whole consumers.
    """
    blank, consumers = tally["blank", arm], tally["choosers", arm]
    takes_whole_consumers = tally["blank_zeros", arm] >= _NEARLY_ALL * tally["zeros", arm]
    if blank < max(_ENOUGH, (_SOME_BLANK if takes_whole_consumers else _MANY_BLANK) * consumers):
        return []
    message = (
        f"For {blank:,} of {consumers:,} consumers, {score_label(config.arms[arm])} is 0"
        f"{' or empty' if config.edges.missing_score else ''} on every row, as when a pilot's missing scores are"
        " filled with 0. They are given even probabilities, which no ranker gave them, so the targets are wrong."
    )
    return [warn("pilot_gaps_filled", message)]


def _missing_days(tally: Tally, config: Config, as_of: dt.date, label: str) -> list[Notice]:
    length = config.edges.window_days
    rows = [tally["day", day] for day in range(length)] if config.edges.time else []
    ordinary = statistics.median([count for count in rows if count] or [0])
    most = _THIN_DAY * ordinary if ordinary >= _THIN_NEEDS else 0
    missing = [as_of - dt.timedelta(days=length - day) for day, count in enumerate(rows) if count <= most]
    if ordinary < _ENOUGH or not missing:
        return []
    message = (
        f"{label}: {len(missing):,} of the window's {length:,} days have no rows, or hardly any:"
        f" {some(day_spans(missing))}. An ordinary day has {ordinary:,.0f}."
    )
    return [warn("window_days_missing", message)]


def log_warnings(tally: Tally, config: Config, as_of: dt.date, label: str) -> list[Notice]:
    warnings = _identical_arms(tally, config) + _missing_scores(config)
    for arm in range(len(config.arms)):
        warnings += _positions(tally, arm, config) + _logits(arm, config) + _filled_blanks(tally, arm, config)
    return warnings + _missing_days(tally, config, as_of, label)
