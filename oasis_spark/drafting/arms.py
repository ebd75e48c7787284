"""The arms of a draft: their scores, their shares, and whether the log is a pilot's."""

import math
from dataclasses import dataclass, replace

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from oasis_spark.boosts.design.edges import exp_of
from oasis_spark.boosts.design.log_checks import LOGIT_WORDS
from oasis_spark.common import limits
from oasis_spark.common.arrays import Flags, Floats, Ints
from oasis_spark.config import Config
from oasis_spark.drafting import survey
from oasis_spark.drafting.columns import CONTROL_WORDS, Numbers
from oasis_spark.drafting.draft import Draft
from oasis_spark.errors import counted, some
from oasis_spark.groups.columns import arm_name, cell_of_position, group_name, member_text, uniform
from oasis_spark.runtime.memory import Cache, collect
from oasis_spark.settings import build_config
from oasis_spark.tables.likely import words_of
from oasis_spark.tables.window import Window

# ----------------------------------------------------------------------------------------------------------------------
# Whether a log is a pilot's, and if so which groups would give each consumer the arm that it was served.

_MOST_CONSUMERS = 100_000
_LEAST_EXCESS = 0.05  # of the consumers, who lack a score altogether beyond those whom chance would leave without
_ONE_ARM_EACH = 0.95  # of the consumers, whose rows name a single arm
_OUTSIDE_WORDS = {"rest", "none", "default", "holdout", "off", "false", "0", *CONTROL_WORDS}


@dataclass(frozen=True)
class Pilot:
    arm: Column  # of a row: 0 for the control, or where the row does not show it
    names: list[str] | None = None  # of the arms, if a column gives them


def _by_consumer(sample: DataFrame, *figures: Column) -> list[np.ndarray]:
    named = [figure.alias(f"c{k}") for k, figure in enumerate(figures)]
    rows = sample.groupBy("consumer").agg(*named).orderBy(F.xxhash64("consumer")).limit(_MOST_CONSUMERS)
    return [np.asarray(column) for column in collect(rows.drop("consumer")).columns]


def takes_whole_consumers(rows: Ints, scored: Ints) -> bool:
    """Say whether a score is missing as in a pilot. The arguments are each consumer's rows, and those with a score.

    If a share g of the rows lack it at random, a consumer with n rows has none with chance g^n. In a pilot that
    chance is g. The share of such consumers must be nearer to the latter.
    """
    missing = 1 - scored.sum() / rows.sum()
    blank, by_chance = np.mean(scored == 0), np.mean(missing**rows)
    return bool(scored.any() and blank - by_chance > max((missing - by_chance) / 2, _LEAST_EXCESS))


def by_missing_scores(sample: DataFrame, scores: list[str]) -> Pilot | None:
    """Recognise a pilot by the scores that are missing.

    `scores` are the sample's columns, the control's first. A missing score may have been filled with 0.
    """
    is_scored = [F.coalesce(F.col(name) != 0, F.lit(False)) for name in scores]
    rows, *scored = _by_consumer(sample, F.count("*"), *map(F.count_if, is_scored))
    if not any(takes_whole_consumers(rows, each) for each in scored[1:]):
        return None
    return Pilot(F.coalesce(*(F.when(each, k) for k, each in enumerate(is_scored) if k), F.lit(0)))


def by_column(sample: DataFrame) -> Pilot | None:
    """Recognise a pilot by the sample's column `arm`, if that has a few values and one for each consumer."""
    values = [
        row[0]
        for row in sample.dropna(subset="arm")
        .groupBy("arm")
        .count()
        .orderBy(F.desc("count"), "arm")
        .take(limits.ARMS + 1)
    ]
    if (
        not 2 <= len(values) <= limits.ARMS
        or np.mean(_by_consumer(sample, F.count_distinct("arm") <= 1)) < _ONE_ARM_EACH
    ):
        return None
    controls = [value for value in values if _OUTSIDE_WORDS & set(words_of(value))] or values[:1]
    treatments = sorted(value for value in values if value not in controls)
    if not treatments:
        return None
    arm = F.coalesce(*(F.when(F.col("arm") == value, k) for k, value in enumerate(treatments, 1)), F.lit(0))
    control = next((value for value in controls if CONTROL_WORDS & set(words_of(value))), controls[0])
    return Pilot(arm, [control, *treatments])


def _roundest(low: float, high: float) -> float:
    """Return the number with the fewest decimals that is above the one and not above the other."""
    return next(each for digits in range(1, 18) if (each := math.floor(high * 10**digits) / 10**digits) > low)


def intervals(u: Floats, arm: Ints, arms: int) -> list[float] | None:
    """Return the width of each arm's interval, if the treatments' consumers fill adjoining intervals of the hash."""
    order = np.argsort(u)
    u, arm = np.r_[0.0, u[order], 1.0], arm[order]
    treated: Flags = arm > 0
    inside = np.flatnonzero(treated)
    served = arm[inside[0] : inside[-1] + 1] if len(inside) else arm[:0]
    if len(inside) < 10 or inside[0] == 0 or np.any(np.diff(served) < 0) or len(set(served)) != arms - 1:
        return None
    starts = [inside[0] + np.searchsorted(served, k) for k in range(1, arms + 1)]
    ends = [_roundest(u[start], u[start + 1]) for start in starts]
    return [round(float(width), 12) for width in np.diff([0.0, *ends])]


def hashed_shares(sample: DataFrame, pilot: Pilot, config: Config, arms: int) -> list[float] | None:
    """Return each arm's share, if the pilot was assigned by our hash under this name."""
    u = uniform(config.name, member_text(config, F.col("consumer"), "consumer"))
    positions, served = _by_consumer(sample, F.min(u), F.max(pilot.arm))
    return intervals(positions, served, arms)


def served_arms(rows: DataFrame, pilot: Pilot) -> DataFrame:
    return rows.groupBy("consumer").agg(F.max(pilot.arm).alias("served"))


def groups_for(rows: DataFrame, served: DataFrame, config: Config) -> DataFrame:
    """Return each member's group and arm. The treatments' consumers are the pilot's, and all else is drawn by the hash.

    A consumer's u is squeezed into its own arm's interval, or else into what the treatments leave.
    """
    consumers = served.select(member_text(config, F.col("consumer"), "consumer").alias("member"), "served")
    producers = rows.select(member_text(config, F.col("producer"), "producer").alias("member")).distinct()
    u, ends = uniform(config.name, F.col("member")), config.boundaries[1::2]
    in_treatments = ends[-1] - ends[0]
    outside = u * (1 - in_treatments)
    position = F.when(F.col("served") == 0, F.when(outside < ends[0], outside).otherwise(outside + in_treatments))
    for k in range(1, len(ends)):
        position = position.when(F.col("served") == k, ends[k - 1] + u * (ends[k] - ends[k - 1]))
    members = consumers.join(producers, "member", "full").withColumn("u", position.otherwise(u))
    members = members.withColumn("cell", cell_of_position(config, F.col("u")))
    cell = F.col("cell")
    return members.select("member", group_name(cell, "pool").alias("group"), arm_name(config, cell).alias("arm"))


# ----------------------------------------------------------------------------------------------------------------------
# The arms of a draft: their scores, their shares, and what empty scores mean.

_SHARE = 0.2  # of all members, in each arm: half measured and half shadow


@dataclass(frozen=True)
class Log:
    rows: DataFrame  # of the window: producer, consumer, day, arm, and score_k for each of `numbers.scores`
    share: float  # of the consumers, that makes a bounded sample
    numbers: Numbers
    counts: survey.ScoreCounts
    window: Window | None

    @property
    def sample(self) -> DataFrame:
        return self.rows.where(survey.is_sampled(F.col("consumer"), self.share))


def _draft_score(log: Log, number: int, arm: int, draft: Draft) -> None:
    name, negative = log.numbers.scores[number], log.counts.negative[number]
    if negative or LOGIT_WORDS & set(words_of(name)):
        sign = f"It is negative in {counted(negative, 'row')}" if negative else "It is named like logits"
        draft.set(f"arms.{arm}.score_sql", exp_of(name), f"{sign}, so it is taken for logits.")
        draft.questions.append(f'Does "{name}" hold logits? The ranker must then apply its factors to exp of them.')
    else:
        draft.set(f"arms.{arm}.score", name, "Guessed. It must be the ranker's own score, from before any boost.")


def _draft_shares(shares: list[float], reason: str, draft: Draft) -> None:
    for k, share in enumerate(shares):
        draft.set(f"arms.{k}.measured", round(share / 2, 12), reason if k == 0 else "")
        draft.set(f"arms.{k}.shadow", round(share / 2, 12))


def _since_the_pilot_began(log: Log, draft: Draft) -> Log:
    first = max(log.counts.first_day)
    if log.window is None or first <= log.window.first:
        return log
    draft.set("edges.window_days", log.window.last + 1 - first, "The days since the pilot began.")
    return replace(log, rows=log.rows.where(F.col("day") >= first))


def _draft_pilot(
    log: Log, pilot: Pilot, scores: list[int], given: Config, overrides: list[str], draft: Draft, cache: Cache
) -> DataFrame | None:
    """Draft a pilot's settings, and return the groups if they have to be given.

    `scores` has the number of each arm's score.
    """
    arms, members = len(scores), None
    served = cache.persist(served_arms(log.rows, pilot))
    if shares := hashed_shares(log.sample, pilot, given, arms):
        _draft_shares(shares, "The pilot's consumers fit the hash of this name, with these shares in each arm.", draft)
    else:
        sizes = dict(map(tuple, served.groupBy("served").count().collect()))
        treatments = [round(sizes.get(k, 0) / sum(sizes.values()), 6) or 1e-6 for k in range(1, arms)]
        control = round(min(max(treatments), (1 - sum(treatments)) / 2), 6)
        _draft_shares(
            [control, *treatments], "Each treatment has the share of consumers that it had in the pilot.", draft
        )
    if not shares and not given.members.table:
        members = groups_for(log.rows, served, build_config(draft.settings, overrides, "settings"))
        draft.questions.append(
            f'Were the pilot\'s consumers drawn at random? They do not fit the hash of "{given.name}", so they were'
            " written to a table of groups, with everyone else drawn by the hash. That is sound only if they were. If"
            " oasis assign chose them, run init again with --set name=THAT_NAME."
        )
    own_score = F.coalesce(*(F.when(F.col("served") == arm, F.col(f"score_{k}")) for arm, k in enumerate(scores)))
    _draft_missing_scores(log.rows.join(served, "consumer", "inner").where(own_score.isNull()).count(), draft)
    return members


def _draft_missing_scores(empty: int, draft: Draft) -> None:
    if empty:
        reason = f"{empty:,} scores are empty, and are taken for pairs that the arm's ranker did not consider."
        draft.set("edges.missing_score", "zero", reason)
        draft.questions.append(
            "Does an empty score mean that the ranker would never have shown that pair? If it only was not logged,"
            " counting it as 0 gives wrong targets. Then keep only the requests that every ranker scored."
        )


def draft_arms(log: Log, given: Config, overrides: list[str], draft: Draft, cache: Cache) -> DataFrame | None:
    """Draft the arms' settings. Return the groups, if a pilot that was not assigned by our hash fixes them."""
    logged, pilot = len(log.numbers.scores), None
    if log.numbers.unused:
        draft.questions.append(f"Are any of these a ranker's scores? They were left out: {some(log.numbers.unused)}.")
    if logged > 1:
        pilot = by_missing_scores(log.sample, [f"score_{k}" for k in range(logged)])
    elif log.numbers.arm:
        pilot = by_column(log.sample) if logged else None
    count = max(len(pilot.names or ()) if pilot else 0, logged, 2)
    names = (pilot and pilot.names) or ["control", "treatment", *(f"treatment_{k}" for k in range(2, count))]
    scores = list(range(logged)) * (1 if logged == count else count)
    for arm, name in enumerate(names):
        draft.set(
            f"arms.{arm}.name", name, "" if arm else "The first arm is the control. Everyone in no arm gets it too."
        )
        if scores:
            _draft_score(log, scores[arm], arm, draft)
    if log.numbers.strength:
        draft.set("edges.strength", log.numbers.strength, "Guessed from its name: what a unit of exposure delivers.")
    if logged < 2 and not pilot and not any(arm.score_sql for arm in given.arms):
        draft.reasons |= dict.fromkeys(("arms.1.score", "arms.1.score_sql"), "Only a stand-in. Replace it.")
        draft.questions.append(
            "Where are the new ranker's scores? No column seems to hold them, so for now both arms are the same. Give"
            ' the treatment a score, or a score_sql such as "1 / sqrt(producer_degree)".'
        )
    draft.questions.append(
        "Does the log have every item that the rankers considered, or only those shown? With only those shown, the"
        " readout needs --feedback, and producers who were never shown need a row in --members."
    )
    draft.set("compensation.rate", 0.5, "The share of the members in no arm whose rankings may be nudged.")
    if pilot is None:
        draft.set(
            "compensation.targets", "full", "Every arm has scores for every consumer, so the log is not a pilot's."
        )
        reason = "Shares of all members. To size them for your metrics, run simulate with --responses."
        _draft_shares([min(_SHARE, 0.6 / count)] * count, reason, draft)
        _draft_missing_scores(sum(log.counts.empty), draft)
        return None
    sign = f'"{log.numbers.arm}" names one ranker for each consumer' if pilot.names else "only some consumers have them"
    draft.set("compensation.targets", "pooled", f"The treatment's scores are a pilot's, since {sign}.")
    return _draft_pilot(_since_the_pilot_began(log, draft), pilot, scores, given, overrides, draft, cache)
