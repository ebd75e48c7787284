"""`manifest.json`: what a run was made from, and what it does. These models are its format."""

import datetime as dt
from functools import cached_property
from typing import Any, Literal

from pydantic import AwareDatetime, field_serializer, field_validator

from oasis_spark.common.records import Record
from oasis_spark.config import Config
from oasis_spark.experiment.stored_settings import read_stored
from oasis_spark.notices import Notice
from oasis_spark.settings import build_config


class Assignment(Record):
    """How `--members` replaced or changed the hash."""

    table: bool
    clusters: bool

    @property
    def by_member_hash(self) -> bool:
        return not (self.table or self.clusters)


class GraphCounts(Record):
    rows_read: int
    lines_skipped: int
    rows_outside_window: int
    self_loops: int
    rows_merged: int
    edges: int
    members: int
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


class ArmSizes(Record):
    measured: int
    shadow: int

    @property
    def total(self) -> int:
        return self.measured + self.shadow


class Groups(Record):
    arms: dict[str, ArmSizes]
    compensating: int
    rest: int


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
    """How far compensating consumers' rankings are moved from the base, in total variation."""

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
    """Sums over all measured producers. A miss is the absolute distance from the producer's aim."""

    target: float
    miss_before: float
    miss_after: float
    closed: float | None  # the share of the miss that steering removes. None if there was none
    bands: list[ExposureBand]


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


class ProblemManifest(Record):
    """All that is known before solving."""

    format_version: int
    version: str
    as_of: str
    settings: dict[str, Any]  # as recorded, so that a run can be listed even if a later release added a setting
    assignment: Assignment
    counts: ProblemCounts
    groups: Groups
    solver: SolverProblem
    new_edges: NewEdges | None = None  # absent where there is nothing to compare with

    @field_validator("as_of")
    @classmethod
    def _is_date(cls, text: str) -> str:
        dt.date.fromisoformat(text)
        return text

    @property
    def date(self) -> dt.date:
        return dt.date.fromisoformat(self.as_of)

    @cached_property
    def config(self) -> Config:
        return build_config(read_stored(self.settings), (), f"{self.as_of}/manifest.json")


class DryRun(ProblemManifest):
    warnings: list[Notice]


class Manifest(ProblemManifest):
    counts: RunCounts
    solver: SolverResult
    moves: Moves
    exposure: Exposure
    drift: Drift | None
    warnings: list[Notice]
    # Absent until the run is published:
    run_id: str | None = None
    seconds: float | None = None
    published_at: AwareDatetime | None = None  # an older run of format 1 lacks it

    @field_serializer("warnings")
    def _as_written(self, warnings: list[Notice]) -> list[dict[str, str]]:
        return [{key: value for key, value in vars(each).items() if value} for each in warnings]

    @field_serializer("published_at")
    def _as_text(self, time: dt.datetime | None) -> str | None:
        return time.isoformat() if time else None
