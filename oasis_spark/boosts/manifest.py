"""The keys that boosts add to `manifest.json`. These models are their format."""

from typing import Any, Literal

from oasis_spark.common.folders import PRODUCER_BOOSTS
from oasis_spark.common.records import Record
from oasis_spark.experiment.manifest import Counts, Manifest


class _EdgeCounts(Record):
    rows_read: int
    lines_skipped: int
    rows_outside_window: int
    self_loops: int
    rows_merged: int
    edges: int


class GraphCounts(Counts, _EdgeCounts):
    arm_edges: dict[str, int]  # the outgoing edges of each arm's members
    even_consumers: dict[str, int]  # those whose scores are all 0 under each arm
    rows_with_empty_score: int = 0  # absent without `edges.missing_score`
    # Absent without `--members`:
    member_rows_read: int = 0
    member_rows_merged: int = 0
    member_lines_skipped: int = 0


class ProblemCounts(GraphCounts):
    unreachable_producers: int  # measured, off target, and with no variable


class RunCounts(ProblemCounts):
    boosts: int
    producer_boosts: int = 0  # absent without `compensation.new_edges`


class SolverProblem(Record):
    method: str
    variables: int
    producers: int
    partitions: int


class SolverResult(SolverProblem):
    status: Literal["converged", "iteration_limit"]
    objective_start: float
    objective: float
    lower_bound: float
    history: list[list[float]]  # the objective and its lower bound after each iteration
    iterations: int
    seconds: float


class Moves(Record):
    """How far compensating consumers' shares of scores move from the base, in total variation."""

    consumers: int
    mean: float
    max: float
    histogram: list[int]  # over equal bins from 0 to 1
    at_bound: dict[str, int]  # for each key of [risk], the edges (r) or consumers (s) that reach it


class ExposureBand(Record):
    """Sums over an arm's measured producers whose targets lie from 2^band up to twice that."""

    arm: str
    band: int | None  # None for a target of 0
    producers: int
    target: float
    unsteered: float
    served: float
    miss_before: float
    miss_after: float


class Exposure(Record):
    """Sums over all measured producers, in shares of scores. A miss is the distance from the producer's aim."""

    target: float
    miss_before: float
    miss_after: float
    closed: float | None  # the share of the miss that steering removes. None if there was none
    bands: list[ExposureBand]


class Replay(Record):
    """What the boosts will do to attention, from sorting the log's requests.

    A miss is the measured producers' total distance from their attention at launch, over the total of that attention.
    It is None after a pilot.
    """

    miss: float | None  # to be expected on fresh requests, over a period as long as the log's
    miss_unsteered: float | None
    miss_as_fitted: float | None  # before the allowance for the log's own luck
    moved: float  # the share of the pool's attention that goes to other items
    most_moved: float  # the same for one consumer
    histogram: list[int]  # of the compensating consumers' shares, over equal bins from 0 to 1
    requests: int
    candidates: float  # in the average request
    steepness: float  # the power of a small boost by which attention grows


class Drift(Record):
    """Since the run before."""

    since: str
    edges_before: int
    members_joined: int
    members_left: int
    target_change: float | None
    boost_echo: float | None  # the slope of the change in log base probability on the last run's log boost


class NewEdges(Record):
    """How much exposure falls on pairs that an earlier log lacks, and so how much this run is likely to miss."""

    share: float
    source: Literal["log", "previous_run"]  # the window's last days against its others, or this run against the last


class ProblemManifest(Manifest):
    """All that is known before solving, which is what a dry run gives."""

    counts: ProblemCounts
    solver: SolverProblem
    new_edges: NewEdges | None = None  # absent where there is nothing to compare with

    @property
    def table_names(self) -> list[str]:
        return [
            name for name in self.config.kind.tables if name != PRODUCER_BOOSTS or self.config.compensation.new_edges
        ]


class BoostManifest(ProblemManifest):
    counts: RunCounts
    solver: SolverResult
    moves: Moves
    exposure: Exposure
    drift: Drift | None
    replay: Replay | None = None  # absent without `edges.request`

    @property
    def table_sizes(self) -> dict[str, int]:
        sizes = {"boosts": self.counts.boosts, PRODUCER_BOOSTS: self.counts.producer_boosts}
        return super().table_sizes | {name: size for name, size in sizes.items() if name in self.table_names}

    @property
    def status_cells(self) -> dict[str, Any]:
        return {"edges": self.counts.edges, "boosts": self.counts.boosts, "solver": self.solver.status}
