"""The settings of the tables besides the edges: the responses, the traits, the feedback and the ranker's own log.

Their columns of ids are those whose values are the edges' members.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from oasis_spark.boosts.design.log_checks import POSITION_WORDS
from oasis_spark.common import limits
from oasis_spark.common.words import fold
from oasis_spark.config import Config, MemberIds, PairIds, TextFormat
from oasis_spark.drafting.columns import ARM_WORDS, REQUEST_WORDS, choose_time, has_word, is_attribute
from oasis_spark.drafting.draft import Draft
from oasis_spark.drafting.evidence import EMPTY, Evidence, hashed
from oasis_spark.drafting.opening import Opened, open_table
from oasis_spark.errors import InputError, quoted
from oasis_spark.groups.columns import SIDES
from oasis_spark.readout.feedback import NO_FEEDBACK
from oasis_spark.readout.metrics import Columns, suspected_names, why_no_metric
from oasis_spark.tables.likely import closeness, named_like_id, names_an_id_of
from oasis_spark.tables.reader import Source
from oasis_spark.tables.text.sniff import Expect

_SAMPLED_IDS = 1_000  # of each column
_LEAST_SHARED = 0.2  # of a column's ids, that the edges must have. Another table may cover more members, or other days
_RATE_WORDS = {"rate", "ratio", "avg", "average", "mean", "ctr", "pct", "percent", "share"}
_NO_AMOUNT = NO_FEEDBACK | POSITION_WORDS | {"scores", "logit", "price"}


@dataclass(frozen=True)
class Others:
    responses: Sequence[Source] = ()
    traits: Sequence[Source] = ()
    feedback: Source | None = None
    served: Source | None = None


@dataclass(frozen=True)
class Drafter:
    """Adds each table's settings to a draft."""

    spark: SparkSession
    edges: DataFrame  # producer and consumer, as text
    config: Config  # as drafted so far, with the user's own settings
    draft: Draft
    metrics: list[str] = field(default_factory=list)

    def _open(self, source: Source, section: str, settings: TextFormat, given: list[str]) -> tuple[Opened, Evidence]:
        edges, is_of_pairs = self.config.edges, isinstance(settings, PairIds)
        known = [*given, edges.producer, edges.consumer]
        expect = Expect(section, (*known, "member", *SIDES), settings, guessing=True)
        opened = open_table(self.spark, source, expect, known, may_choose=is_of_pairs)
        return opened, opened.evidence(getattr(settings, "date_order", None))

    def _shared(self, evidence: Evidence) -> dict[str, dict[str, float]]:
        """Return, for each side and each column of ids, the share of its values that are that side's members.

        Small numbers such as counts match some ids by chance, so a column of numbers must be named like ids.
        """
        sampled = {
            name: np.unique(own.values[own.values != EMPTY])[:_SAMPLED_IDS]
            for name, own in evidence.columns.items()
            if own.could_be_id and own.distinct and not is_attribute(name)
            if not own.is_number or named_like_id(name) or closeness("member", name) is not None
        }
        if not sampled:
            return {side: {} for side in SIDES}
        wanted = self.spark.createDataFrame(pd.DataFrame({"id": np.unique(np.concatenate(list(sampled.values())))}))
        ends = self.edges.select(F.posexplode(F.array(*(hashed(F.col(side)) for side in SIDES))).alias("side", "id"))
        found = ends.join(F.broadcast(wanted), "id", "left_semi").distinct().collect()
        return {
            side: {
                name: float(np.isin(ids, [row.id for row in found if row.side == k]).mean())
                for name, ids in sampled.items()
            }
            for k, side in enumerate(SIDES)
        }

    def _only(self, evidence: Evidence, role: str, shares: dict[str, float]) -> str:
        """Return the one column whose ids are the members', or ask."""
        fitting = [name for name in sorted(shares, key=lambda name: -shares[name]) if shares[name] >= _LEAST_SHARED]
        named = [name for name in fitting if closeness(role, name) is not None]
        if len(named or fitting) != 1:
            what = f"the {role}" + ("" if fitting else ", since none has the ids of the edges")
            raise InputError(evidence.question(what, f"{evidence.section}.{role}", fitting or list(shares)))
        return (named or fitting)[0]

    def _time(self, opened: Opened, evidence: Evidence, ids: list[str]) -> str | None:
        """Return the column of a table's times, or "" if none of its dates is that, or None if it needs no setting."""
        if getattr(self.config, evidence.section).time is not None or not opened.dates:
            return None
        as_in_edges = self.config.edges.time and opened.table.find(self.config.edges.time)
        return as_in_edges or choose_time(evidence, ids) or ""

    def _set_time(self, section: str, times: list[str | None]) -> None:
        # The setting holds for all of a section's tables. Without it, each one's own column of dates is found.
        if len(set(times)) == 1 and (time := times[0]) is not None:
            reason = "Only the experiment's own days count." if time else "None of its dates is when a row was logged."
            self.draft.set(f"{section}.time", time, reason)

    def _member(self, source: Source, section: str, settings: MemberIds) -> tuple[Opened, Evidence, str]:
        opened, evidence = self._open(source, section, settings, settings.id_columns)
        edges, table = self.config.edges, opened.table
        known = [*settings.id_columns, "member", edges.producer, edges.consumer, *SIDES]
        if not (name := next(filter(None, map(table.find, known)), None)):
            shares = self._shared(evidence)
            name = self._only(
                evidence, "member", {each: max(shares[side][each] for side in SIDES) for each in shares["producer"]}
            )
        return opened, evidence, name

    def _set_members(self, section: str, names: list[str]) -> None:
        # Our own names need no setting. Nor do the edges' in a bipartite graph, where they also say which side it is.
        edges = self.config.edges
        found_anyway = ("member", *SIDES, edges.producer, edges.consumer) if edges.bipartite else ("member",)
        if own := [name for name in dict.fromkeys(names) if fold(name) not in map(fold, found_anyway)]:
            self.draft.set(f"{section}.member", own if own[1:] else own[0], "Its ids are those of the edges' members.")

    def _amounts(self, opened: Opened, ids: list[str]) -> list[str]:
        """Return the columns that count what members did. A ranker's log also has numbers that do not."""
        table, scores = opened.table, [fold(arm.score or "") for arm in self.config.arms]
        return [
            name
            for name in table.names
            if name not in ids and fold(name) not in scores and not why_no_metric(table, name, opened.dates)
            if not has_word(name, _NO_AMOUNT) and not (table.is_repeated(name) and not table.is_repeated(ids[0]))
        ]

    def responses(self, sources: Sequence[Source]) -> None:
        members, times, has_events = [], [], False
        for source in sources:
            opened, evidence, member = self._member(source, "responses", self.config.responses)
            members.append(member)
            times.append(self._time(opened, evidence, [member]))
            amounts = self._amounts(opened, [member, self.config.edges.consumer])
            suspects = suspected_names(opened.table, Columns(amounts, [], [], {}), [member])
            names = next((name for name, is_sure in suspects.items() if is_sure or not amounts), None)
            if names and len(amounts) <= 1:
                has_events = True
                self.draft.set("responses.names", names, "Each row is an event, and each of these names is a metric.")
                if amounts:
                    self.draft.set("responses.values", amounts[0])
                continue
            self.metrics.extend(name for name in amounts if name not in self.metrics)
        self._set_members("responses", members)
        self._set_time("responses", times)
        if self.metrics and not has_events:
            self.draft.set("estimate.metrics", self.metrics, "The responses' numbers. A member's rows are added up.")
        if rates := {name: "mean" for name in self.metrics if has_word(name, _RATE_WORDS)}:
            self.draft.set("estimate.aggregate", rates, "These are named like rates, so they are averaged instead.")

    def traits(self, sources: Sequence[Source]) -> None:
        members, covariates = [], []
        for source in sources:
            opened, _, member = self._member(source, "traits", self.config.traits)
            members.append(member)
            table = opened.table
            covariates += [
                name for name in table.names if name != member and not why_no_metric(table, name, opened.dates)
            ]
        self._set_members("traits", members)
        own = [name for name in dict.fromkeys(covariates) if fold(name) not in map(fold, self.metrics)]
        if own := own[: limits.COVARIATES]:
            self.draft.set("estimate.covariates", own, "The traits' numbers. They narrow the intervals.")
            self.draft.questions.append(
                f"Were {quoted(own)} all measured before the experiment starts? Remove any that was not, since the"
                " treatment may have moved it."
            )

    def _pairs(self, source: Source, section: str, settings: PairIds) -> tuple[Opened, Evidence, list[str]]:
        given = {side: getattr(settings, side) for side in SIDES}
        opened, evidence = self._open(source, section, settings, list(filter(None, given.values())))
        table = opened.table
        table.require({name: f"Correct {section}.{side}." for side, name in given.items() if name})
        ids = {side: table.find(given[side] or side) or table.find(getattr(self.config.edges, side)) for side in SIDES}
        shares = {} if all(ids.values()) else self._shared(evidence)
        for side in (side for side in SIDES if not ids[side]):
            free = {name: share for name, share in shares[side].items() if name not in ids.values()}
            ids[side] = self._only(evidence, side, free)
            self.draft.set(f"{section}.{side}", ids[side], f"Its ids are those of the edges' {side}s.")
        names = [str(ids[side]) for side in SIDES]
        self._set_time(section, [self._time(opened, evidence, names)])
        return opened, evidence, names

    def feedback(self, source: Source) -> None:
        opened, evidence, ids = self._pairs(source, "feedback", self.config.feedback)
        amounts = self._amounts(opened, ids)
        if len(amounts) > limits.FEEDBACK_KINDS and self.config.feedback.values is None:
            raise InputError(
                f"{evidence.label}: any of {quoted(amounts)} may be feedback, and a readout takes"
                f" {limits.FEEDBACK_KINDS} kinds at most. Run init again with --set 'feedback.values=[\"COLUMN\"]'."
            )
        reason = "What a consumer gave a producer." if amounts else "It has no amounts, so each row counts 1."
        self.draft.set("feedback.values", amounts, reason)

    def served(self, source: Source) -> None:
        opened, evidence, _ = self._pairs(source, "served", self.config.served)
        columns = evidence.columns
        if self.config.compensation.method == "placement":
            arms = [f"_{name}" for name in self.config.arm_names]
            positions = [name for name in columns if has_word(name, POSITION_WORDS) and not name.endswith(tuple(arms))]
            requests = [name for name in columns if any(names_an_id_of(name, word) for word in REQUEST_WORDS)]
            found = {"request": requests, "position": positions}
        else:
            few = [name for name, own in columns.items() if own.distinct <= limits.ARMS and not own.has_fractions]
            found = {"arm": [name for name in few if has_word(name, ARM_WORDS)]}
            found["boost"] = [
                name for name in columns if columns[name].is_number and has_word(name, {"boost", "factor"})
            ]
        for key, names in found.items():
            if opened.table.find(getattr(self.config.served, key)):
                continue
            if len(names) > 1:
                raise InputError(evidence.question(f"the {key}", f"served.{key}", names))
            if names:
                self.draft.set(f"served.{key}", names[0], "Guessed from its name.")
            else:
                self.draft.questions.append(f"Where will the ranker log each row's {key}? Name it in served.{key}.")


def draft_others(spark: SparkSession, others: Others, edges: DataFrame, config: Config, draft: Draft) -> None:
    drafter = Drafter(spark, edges, config, draft)
    drafter.responses(others.responses)
    drafter.traits(others.traits)
    if others.feedback is not None:
        drafter.feedback(others.feedback)
    if others.served is not None:
        drafter.served(others.served)
