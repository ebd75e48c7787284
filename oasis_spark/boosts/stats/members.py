"""What boosts know of each member, beyond its responses: sums over its edges and over its feedback."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from oasis_spark.boosts.stats.curve import EDGES_AT_ONCE, Curve, EdgeRows
from oasis_spark.boosts.stats.moderators import Moderation
from oasis_spark.boosts.stats.received import Received, Weighting
from oasis_spark.common.arrays import Flags, Floats, Ints
from oasis_spark.common.grouped import sums_by
from oasis_spark.groups import cells
from oasis_spark.stats.estimators import Estimator
from oasis_spark.stats.members import MemberRows, Members
from oasis_spark.stats.sums import together

# ----------------------------------------------------------------------------------------------------------------------
# What is learnt of the feedback as a whole, before any producer's sums are taken.


@dataclass(frozen=True)
class Observed:
    """What `dose` needs of each member when it works from observed feedback."""

    weighting: Weighting
    moderation: Moderation


@dataclass(frozen=True)
class FeedbackModel:
    """What `dose` makes of the table of feedback: a curve over the design's edges, or else what each producer got."""

    curves: list[Curve | None]  # for each arm
    observed: Observed | None = None


# ----------------------------------------------------------------------------------------------------------------------
# What boosts know of each member, beyond its responses: what it got as a producer, and what it would get at launch.


@dataclass(frozen=True)
class BoostedMembers(Members):
    """Members, with the sums over their edges and their feedback."""

    sums: Mapping[str, Floats]  # those that the estimators declare
    direction: Ints  # a random one of the feedback curve's directions of error, which its doses' sensitivities follow
    jitter: Floats  # in proportion to the jitter that the design added to its target. 0 unless it is measured
    exposure: Floats  # Z_i: the feedback that it got
    children: Floats  # d: the consumers that it can be shown to
    arm_children: Floats  # k: the children that share the member's arm
    degree: Floats  # its children in the first run
    tilts: Floats  # (members, treatments), NaN with no edge. After a pilot it has no column. See `moderators`
    moderators: Floats  # the user's, NaN where there is no value
    received: tuple[Received, ...] = ()  # for each kind, where `dose` works from observed feedback

    def measured_producers(self, arm: int) -> Flags:
        """Mark the arm's measured members that have an outgoing edge. Only their exposure has a density."""
        return (self.cell == cells.measured_cell(arm)) & (self.children > 0)


@dataclass(frozen=True)
class NewcomerRows(MemberRows):
    """Newcomers have no logged edge, so only these two fields of `BoostedMembers` are known for them."""

    moderators: Floats
    received: tuple[Received, ...]


class ExposureRange(NamedTuple):
    """The range of exposures over all of an arm's measured producers."""

    low: float
    high: float
    producers: float


def exposure_ranges(members: BoostedMembers, arms: int) -> list[ExposureRange]:
    exposures = [members.exposure[members.measured_producers(arm)] for arm in range(arms)]
    return [ExposureRange(z.min(), z.max(), len(z)) if len(z) else ExposureRange(0.0, 0.0, 0) for z in exposures]


@dataclass(frozen=True)
class BoostPreview:
    """What is known of an experiment before its members are summed."""

    sample: BoostedMembers  # of a bounded size
    ranges: list[ExposureRange]  # for each arm
    observed: Observed | None = None  # where `dose` works from observed feedback
    has_pool: bool = True

    @property
    def arms(self) -> int:
        return len(self.ranges)


# ----------------------------------------------------------------------------------------------------------------------
# Sums over each producer's edges and over its feedback. The Spark tasks and the simulation both call these.
#
# Every readout needs a few, such as a producer's total feedback. Each estimator declares any others that it needs, as a
# term for each edge. Those get the prefix DECLARED here, and reach the estimator in `BoostedMembers.sums`.

DECLARED = "sum_"
TILT_FLOOR = 0.01  # of an even share, added to both probabilities, since either can be 0


@dataclass(frozen=True)
class ArmEdges:
    """Some of the design's edges, whose producers are all in one arm."""

    rows: EdgeRows
    arm: int
    direction: Ints  # of each edge's producer, as in `BoostedMembers`
    curve: Curve | None  # None where an edge is taken to deliver strength × p
    shares: Floats  # the chance that a consumer is served each arm's ranking, before any compensation
    pilot: bool  # each edge then has only the probability that was served


@dataclass(frozen=True)
class PairFeedback:
    """Some pairs, each with its feedback over the whole experiment."""

    feedback: Floats  # of the first kind
    same_arm: Flags  # the consumer is in the producer's arm


class BoostEstimator(Estimator):
    """An estimator that needs sums over each producer's edges, or over its feedback."""

    def edge_terms(self, edges: ArmEdges) -> dict[str, Floats]:
        """Return terms with an entry for each edge. Each is summed over a producer's edges, into `BoostedMembers.sums`.

        Over several runs a sum is their mean, weighted by their days. Where `dose` works from observed feedback, the
        edges only describe a producer as it was before the experiment, and so a sum is the first run's.
        """
        return {}

    def feedback_terms(self, pairs: PairFeedback) -> dict[str, Floats]:
        """Return terms for each pair that gave a producer feedback. With no table of it, each gave strength × p."""
        return {}


def tilt_terms(p: Floats, consumer_degree: Floats) -> Floats:
    """Return log(p_r / p_0), with shape (treatments, edges).

    Its mean over a producer's edges is the producer's tilt.
    """
    floored = p + TILT_FLOOR / consumer_degree
    return np.log(floored[1:] / floored[0])


def count_children(producer: Ints, same_arm: Flags, producers: int) -> dict[str, Floats]:
    """Count each producer's consumers, and those in its own arm. Each of the design's pairs must be given once."""
    return {"children": sums_by(producer, None, producers), "arm_children": sums_by(producer, same_arm, producers)}


def declared(sums: Mapping[str, Floats]) -> dict[str, Floats]:
    """Return the estimators' own among these sums, under the names that they gave them."""
    return {name.removeprefix(DECLARED): each for name, each in sums.items() if name.startswith(DECLARED)}


@dataclass(frozen=True)
class ProducerSums:
    """Each method returns arrays with an entry for each of so many producers, who are numbered from 0."""

    estimators: Sequence[Estimator]
    curves: list[Curve | None]  # for each arm
    shares: Floats
    pilot: bool

    @property
    def _declaring(self) -> list[BoostEstimator]:
        return [each for each in self.estimators if isinstance(each, BoostEstimator)]

    def _edge_terms(self, rows: EdgeRows, arm: int, direction: Ints, curve: Curve | None) -> dict[str, Floats]:
        edges = ArmEdges(rows, arm, direction, curve, self.shares, self.pilot)
        return together(estimator.edge_terms(edges) for estimator in self._declaring)

    @cached_property
    def _edge_names(self) -> list[str]:
        return list(self._edge_terms(EdgeRows.none(len(self.curves)), 0, np.zeros(0, int), None))

    @cached_property
    def names(self) -> list[str]:
        """Return the names of all the sums that are taken here."""
        nobody, no_flags = np.zeros(0, int), np.zeros(0, bool)
        of_feedback = self.over_feedback(PairFeedback(np.zeros(0), no_flags), nobody, 0)
        return [*count_children(nobody, no_flags, 0), *of_feedback, *(DECLARED + name for name in self._edge_names)]

    def over_edges(
        self, rows: EdgeRows, producer: Ints, arm: Ints, direction: Ints, producers: int
    ) -> dict[str, Floats]:
        """Sum the terms over each producer's edges.

        `arm` and `direction` are those of each row's producer.
        """
        terms = {name: np.empty(len(producer)) for name in self._edge_names}
        for number, curve in enumerate(self.curves):
            of_arm = np.flatnonzero(arm == number)
            for start in range(0, len(of_arm), EDGES_AT_ONCE):
                mine = of_arm[start : start + EDGES_AT_ONCE]
                for name, term in self._edge_terms(rows[mine], number, direction[mine], curve).items():
                    terms[name][mine] = term
        return {DECLARED + name: sums_by(producer, term, producers) for name, term in terms.items()}

    def over_feedback(self, pairs: PairFeedback, producer: Ints, producers: int) -> dict[str, Floats]:
        own = together(estimator.feedback_terms(pairs) for estimator in self._declaring)
        terms = {"exposure": pairs.feedback} | {DECLARED + name: term for name, term in own.items()}
        return {name: sums_by(producer, term, producers) for name, term in terms.items()}
