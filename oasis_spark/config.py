"""The settings model: every key, its default and its bounds."""

import codecs
import datetime as dt
import math
from collections.abc import Iterable
from itertools import accumulate
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    field_validator,
    model_validator,
)

from oasis_spark.common import limits
from oasis_spark.errors import without_secrets
from oasis_spark.groups.cells import Intervals
from oasis_spark.kinds import KINDS, Kind, kind_named
from oasis_spark.stats.specification import Options


def usable_day(day: dt.date) -> dt.date:
    """Refuse a day at the calendar's ends, where placeholders lie and no days could be added to it."""
    if not 1000 <= day.year < 9999:
        raise ValueError("It is a placeholder, and no real day. Give the real one, or leave it out")
    return day


Day = Annotated[dt.date, AfterValidator(usable_day)]
DateOrder = Literal["dmy", "mdy"]
Name = Annotated[str, Field(min_length=1)]
Location = Annotated[Name, PlainSerializer(without_secrets, when_used="json")]  # a path or a URI
Share = Annotated[float, Field(ge=0, le=1)]
StillWorld = Literal["plain", "hidden_quality", "counts", "binary", "saturating", "no_effect", "aa"]
FeedWorld = Literal["moving", "moving_aa", "posting", "no_return"]
LivingWorld = Literal[
    "living",
    "living_aa",
    "keen",
    "views",
    "popular",
    "newcomers",
    "leaving",
    "fickle",
    "resentful",
    "views_talent",
    "quitting",
    "capped",
    "rivals",
]


def _either(names: Iterable[str]) -> str:
    *others, last = map(repr, names)
    return f"{', '.join(others)} or {last}" if others else last


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class TextFormat(Section):
    """Overrides for what the reader would otherwise work out from a sample of a text file."""

    columns: list[Name] | None = Field(default=None, max_length=limits.COLUMNS)
    header: bool | None = None
    separator: Name | None = None
    encoding: Name | None = None
    decimal: Literal[".", ","] | None = None
    comments: str | None = None

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            if name is not None:
                "".encode(name)
        except LookupError:
            raise ValueError('must name an encoding, such as "utf-8" or "cp1252"') from None
        return name and codecs.lookup(name).name


class Dated(TextFormat):
    """A table whose rows may be chosen by their time."""

    time: str | None = None  # unset: its one column of dates. "": it has none
    date_order: DateOrder | None = None


class MembersFormat(TextFormat):
    member: Name | None = None
    table: Location | None = None


class MemberIds(TextFormat):
    """Tables whose rows are each one member's."""

    member: Name | Annotated[list[Name], Field(min_length=1, max_length=limits.TABLES)] | None = None
    sides: list[Literal["producer", "consumer"]] | None = Field(default=None, max_length=limits.TABLES)

    @property
    def id_columns(self) -> list[str]:
        return [self.member] if isinstance(self.member, str) else self.member or []


class PairIds(Dated):
    """A table whose rows are each one pair's."""

    producer: Name | None = None
    consumer: Name | None = None


class ResponsesFormat(Dated, MemberIds):
    names: Name | None = None
    values: Name | None = None

    @model_validator(mode="after")
    def _values_have_names(self) -> Self:
        if self.values and not self.names:
            raise ValueError("values is set without names. Set responses.names to the column of the events' names")
        return self


class FeedbackFormat(PairIds):
    values: list[Name] | None = Field(default=None, max_length=limits.FEEDBACK_KINDS)

    @property
    def kinds(self) -> list[str]:
        """Return the columns of amounts. With none, each row counts 1."""
        return (
            ["feedback"] if self.values is None else list({name.strip().lower(): name for name in self.values}.values())
        )


class TraitsFormat(MemberIds):
    date_order: DateOrder | None = None


class ServedFormat(PairIds):
    arm: Name = "arm"
    boost: Name = "boost"
    request: Name = "request"
    position: Name = "position"
    grace_hours: float = Field(default=6.0, ge=0, le=168)


class Edges(TextFormat):
    producer: Name = "producer"
    consumer: Name = "consumer"
    strength: Name | None = None
    time: Name | None = None
    partition: Name | None = None
    date_order: DateOrder | None = None
    window_days: int = Field(default=7, ge=1, le=36_500)
    undirected: bool = False
    bipartite: bool = False
    missing_score: Literal["zero"] | None = None
    request: Name | None = None
    attention: list[Annotated[float, Field(ge=0, le=1e12)]] | None = Field(default=None, max_length=limits.POSITIONS)
    producer_cap: int | None = Field(default=None, ge=1, le=limits.POSITIONS)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.producer.strip().lower() == self.consumer.strip().lower():
            raise ValueError(f'producer and consumer are both "{self.producer}". Name two different columns')
        if self.undirected and self.bipartite:
            raise ValueError(
                "undirected and bipartite are both true, but a bipartite edge has one direction. Unset one"
            )
        if self.partition and not self.time:
            raise ValueError("partition is set without time. Set edges.time too")
        return self

    @model_validator(mode="after")
    def _can_be_replayed(self) -> Self:
        if self.request and self.undirected:
            raise ValueError("request is set and undirected is true, but a request has one direction. Unset one")
        if not self.request and (self.attention is not None or self.producer_cap):
            key = "producer_cap" if self.attention is None else "attention"
            raise ValueError(f"{key} is set without request, so nothing can be replayed. Set edges.request too")
        if self.attention is not None and not any(self.attention):
            raise ValueError(f"attention is {self.attention[:10]}. Give at least one position some attention")
        return self

    @property
    def by_position(self) -> list[float]:
        """Return the attention at each position of the feed."""
        return self.attention or [1.0, 0.67, 0.41, 0.29, 0.21, 0.17, 0.14, 0.12, 0.08, 0.06]


def _as_text(version: object) -> object:
    """Take a version as text, since TOML reads 3 as a number and 2026-02-20 as a date."""
    return str(version) if isinstance(version, int | float | dt.date) else version


class Arm(Section):
    name: Name
    score: Name | None = None
    score_sql: Name | None = None
    version: Annotated[Name | None, BeforeValidator(_as_text)] = None
    measured: float = Field(default=0.1, gt=0, le=1)
    shadow: Share = 0.1

    @model_validator(mode="after")
    def _one_score(self) -> Self:
        if self.score and self.score_sql:
            raise ValueError(f'arm "{self.name}" has both score and score_sql. Keep one')
        return self


class Layer(Section):
    name: Name
    range: tuple[Share, Share]

    @model_validator(mode="after")
    def _rises(self) -> Self:
        if self.range[0] >= self.range[1]:
            raise ValueError(f"range is {list(self.range)}. Give its start and then a greater end, such as [0.0, 0.5]")
        return self


class Compensation(Section):
    method: str = "boosts"  # the kind of design
    rate: Share | None = None
    share: Share | None = None
    targets: Literal["full", "pilot", "pooled"] = "full"
    jitter: Share = 0.0
    new_edges: bool = False

    @field_validator("method")
    @classmethod
    def _registered(cls, name: str) -> str:
        if name not in KINDS:
            raise ValueError(f"It should be {_either(KINDS)}")
        return name

    @model_validator(mode="before")
    @classmethod
    def _default_rate(cls, given: object) -> object:
        if isinstance(given, dict) and given.get("rate") is None and given.get("share") is None:
            method = given.get("method", "boosts")
            return {**given, "rate": kind_named(method).pool_rate if method in list(KINDS) else 0.0}
        return given

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if self.rate is not None and self.share is not None:
            raise ValueError(f"rate ({self.rate}) and share ({self.share}) both size the pool. Keep one")
        return self

    @model_validator(mode="after")
    def _steering_has_a_use(self) -> Self:
        if self.jitter and not self.enabled:
            raise ValueError(f"jitter is {self.jitter}, but there is no pool to serve it. Unset it, or add a pool")
        if self.jitter and self.targets == "pilot":
            raise ValueError(f'jitter is {self.jitter}, but raw pilot targets rule out its use. Set targets = "pooled"')
        if self.new_edges and not self.enabled:
            raise ValueError("new_edges is true, but there is no pool to serve it. Unset it, or add a pool")
        return self

    @property
    def needs_shrinkage(self) -> bool:
        """Say whether exposures must be shrunk by producers' size.

        Pooled targets and the factors for new edges both rest on that.
        """
        return self.targets == "pooled" or self.new_edges

    @property
    def enabled(self) -> bool:
        return bool(self.rate or self.share)


class Risk(Section):
    r_min: Share = 0.0
    r_max: float = Field(default=10.0, ge=1)
    s_min: Share = 0.2
    s_max: float = Field(default=5.0, ge=1)
    new_edge_cap: float | None = Field(default=None, ge=1)

    @property
    def cap(self) -> float:
        """Return the cap on a producer's factor for new pairs. Unless it is set, it keeps every risk bound.

        A request's scores are renormalised. If each measured producer's factor lies between 1 / c and c, then its own
        probability moves by at most c², and that of any other producer by at most c.
        """
        caps = [math.sqrt(self.r_max), self.s_max]
        caps += [1 / least for least in (math.sqrt(self.r_min), self.s_min) if least]
        return self.new_edge_cap or min(caps)

    @property
    def new_edge_bounds(self) -> tuple[float, float]:
        """Return the bounds on a producer's factor for the pairs that the log does not have."""
        return max(1 / self.cap, self.r_min), min(self.cap, self.r_max)

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        return self.r_min, self.r_max, self.s_min, self.s_max


class Solver(Section):
    method: Literal["osqp", "projection"] = "osqp"
    blocks: int | None = Field(default=None, ge=1)
    partitions: int | None = Field(default=None, ge=1, le=100_000)
    max_iterations: int = Field(default=1000, ge=1)
    tolerance: float | None = Field(default=None, ge=0, lt=1)

    @property
    def stop_at(self) -> float:
        """Return the duality gap to stop at, as a share of the objective's start."""
        if self.tolerance is not None:
            return self.tolerance
        return 1e-4 if self.method == "projection" else 1e-3


class Guardrails(Section):
    max_mean_move: Share | None = None
    max_move: Share | None = None
    min_edge_ratio: Share = 0.5

    @property
    def most_attention_moved(self) -> float:
        """Return the limit on the share of the pool's attention that moves in a replay."""
        return 0.35 if self.max_mean_move is None else self.max_mean_move


class Output(Section):
    catalog: Name | None = None


class EstimateSettings(Section):
    estimator: str = ""  # `Config` fills in the default of the kind of design
    confidence: float = Field(default=0.95, gt=0, lt=1)
    bootstrap: int = Field(default=1000, ge=2, le=limits.BOOTSTRAP_DRAWS)
    seed: int = Field(default=0, ge=0)
    metrics: list[Name] | None = Field(default=None, max_length=limits.METRICS)
    ratios: dict[Name, tuple[Name, Name]] = Field(default={}, max_length=limits.METRICS)
    covariates: list[Name] = Field(default=[], max_length=limits.COVARIATES)
    aggregate: dict[Name, Literal["sum", "max", "mean"]] = Field(default={}, max_length=limits.COLUMNS)
    winsorize: float | None = Field(default=None, gt=0.5, lt=1)
    correction: Literal["holm", "bh", "none"] = "holm"
    include_shadow: bool = False
    curve_edges: int | None = Field(default=None, ge=1_000)
    percentiles: dict[Name, tuple[Name, Annotated[float, Field(gt=0, lt=1)]]] = Field(
        default={}, max_length=limits.PERCENTILES
    )
    first_day: Day | None = None
    last_day: Day | None = None
    population: Location | None = None
    segments: list[Name] = Field(default=[], max_length=limits.SEGMENTS)
    timeline: bool = True
    moderators: list[Name] = Field(default=[], max_length=limits.MODERATORS)
    newcomers: bool | None = None

    @model_validator(mode="after")
    def _days_in_order(self) -> Self:
        if self.first_day and self.last_day and self.first_day > self.last_day:
            raise ValueError(f"first_day ({self.first_day}) is after last_day ({self.last_day}). Correct one of them")
        return self

    @property
    def options(self) -> Options:
        return Options(self.estimator, self.confidence, self.correction, self.bootstrap, self.seed, self.include_shadow)


class DecisionSettings(Section):
    goals: list[Name] = Field(min_length=1, max_length=limits.METRICS)
    margins: dict[Name, Annotated[float, Field(ge=0, lt=1)]] = Field(default={}, max_length=limits.METRICS)
    lower_is_better: list[Name] = Field(default=[], max_length=limits.METRICS)
    ignore: list[Name] = Field(default=[], max_length=limits.METRICS)
    looks: list[Day] = Field(default=[], max_length=limits.LOOKS)


class SimulateSettings(Section):
    worlds: list[Literal[StillWorld, "still_keen", FeedWorld, LivingWorld]] = Field(
        default=[*get_args(StillWorld), "moving", "keen"], min_length=1
    )
    new_share: Share | None = None
    lifts: list[Annotated[float, Field(gt=0, le=100)]] = Field(
        default=[0.01, 0.02, 0.05, 0.1], min_length=1, max_length=10
    )
    noise: float = Field(default=1.0, gt=0)
    seed: int = Field(default=0, ge=0)
    max_edges: int = Field(default=5_000_000, ge=1, le=20_000_000)
    paper_members: int = Field(default=50_000, ge=1_000, le=200_000, multiple_of=10)


class ProfileSettings(Section):
    max_cluster_size: int | None = Field(default=None, ge=1)
    jars: list[Location] = []


class Config(Section):
    """One experiment's settings. Build it with `load_config`, which reports every problem at once."""

    name: Name
    accept: list[Name] = Field(default=[], max_length=limits.COLUMNS)
    traffic: float = Field(default=1.0, gt=0, le=1)
    ends: Day | None = None
    layer: Layer | None = None
    edges: Edges = Edges()
    members: MembersFormat = MembersFormat()
    responses: ResponsesFormat = ResponsesFormat()
    feedback: FeedbackFormat = FeedbackFormat()
    traits: TraitsFormat = TraitsFormat()
    served: ServedFormat = ServedFormat()
    arms: list[Arm] = Field(min_length=2, max_length=limits.ARMS)
    compensation: Compensation = Field(default_factory=Compensation)  # whose defaults come from a kind of design
    risk: Risk = Risk()
    solver: Solver = Solver()
    guardrails: Guardrails = Guardrails()
    output: Output = Output()
    estimate: EstimateSettings = EstimateSettings()
    decision: DecisionSettings | None = None
    simulate: SimulateSettings = SimulateSettings()
    profile: ProfileSettings = ProfileSettings()

    @model_validator(mode="after")
    def _estimator_fits(self) -> Self:
        estimate, estimators = self.estimate, self.kind.estimators
        if not estimate.estimator:
            # A default must not count as given, or it would go on top of the estimator that a design recorded.
            values = dict(estimate) | {"estimator": next(iter(estimators))}
            self.__dict__["estimate"] = EstimateSettings.model_construct(estimate.model_fields_set, **values)
        elif estimate.estimator not in estimators:
            raise ValueError(f"estimate.estimator is {estimate.estimator[:100]!r}. It should be {_either(estimators)}")
        return self

    @model_validator(mode="after")
    def _arms_fit(self) -> Self:
        # Arm names become column names, which Spark matches without regard to case.
        folded = [name.strip().lower() for name in self.arm_names]
        for arm, name in zip(self.arms, folded, strict=True):
            if folded.count(name) > 1:
                raise ValueError(f'arms: two are named "{arm.name}". Give each its own name')
        in_arms = self.in_arms
        if in_arms > 1 + 1e-12:
            raise ValueError(
                f"arms: the measured and shadow shares add up to {in_arms:g}. They must add up to 1 or less"
            )
        if in_arms + (self.compensation.share or 0) > 1 + 1e-12:
            raise ValueError(
                f"compensation.share is {self.compensation.share:g}, but the arms leave only {1 - in_arms:g}."
                " Lower one of them"
            )
        return self

    def recorded(self) -> dict[str, Any]:
        """Return the settings as a manifest holds them. Defaults are written out, so that a release may change them.

        A key is left out only where it is off, or where each readout settles it from its own tables.
        """
        settings = self.model_dump(mode="json", exclude_none=True)
        settings["risk"]["new_edge_cap"] = self.risk.cap
        settings["solver"]["tolerance"] = self.solver.stop_at
        if self.edges.request:
            settings["edges"]["attention"] = self.edges.by_position
            settings["guardrails"]["max_mean_move"] = self.guardrails.most_attention_moved
        return settings

    def given(self) -> dict[str, Any]:
        """Return only what the user set, to go on top of other settings."""
        return self.model_dump(exclude_none=True, exclude_unset=True)

    @property
    def kind(self) -> Kind:
        return kind_named(self.compensation.method)

    @property
    def arm_names(self) -> list[str]:
        return [arm.name for arm in self.arms]

    @property
    def pilot(self) -> bool:
        """Say whether each arm's scores are known only for the consumers that it serves."""
        return self.compensation.targets != "full"

    def at_traffic(self, traffic: float) -> Self:
        return self.model_copy(update={"traffic": traffic})

    @property
    def _shares(self) -> list[float]:
        return [share for arm in self.arms for share in (arm.measured, arm.shadow)]

    @property
    def in_arms(self) -> float:
        """Return the sum of the arms' shares, as the settings have them."""
        return list(accumulate(self._shares))[-1]

    @property
    def _full_pool(self) -> float:
        rate, share = self.compensation.rate, self.compensation.share
        return share or 0.0 if rate is None else rate * max(0.0, 1 - self.in_arms)

    @property
    def intervals(self) -> Intervals:
        """Return the intervals of the assignment's hash."""
        return Intervals.of(self._shares, self._full_pool, self.traffic)

    @property
    def layer_width(self) -> float:
        return self.layer.range[1] - self.layer.range[0] if self.layer else 1.0

    @property
    def boundaries(self) -> list[float]:
        """Return the running total of the cells' shares of all members, once `traffic` and the layer are allowed for.

        The cells are the first arm's measured members, its shadow members, and so on.
        """
        return [end * self.traffic * self.layer_width for end in accumulate(self._shares)]

    @property
    def pool_width(self) -> float:
        """Return the pool's share of all members, likewise."""
        return self._full_pool * self.traffic * self.layer_width

    @property
    def format_version(self) -> int:
        """Return the format of a run. A ranker that knows only format 1 would pass over these settings."""
        return max(self.kind.format_version, 2 if self.traffic < 1 or self.ends or self.layer else 1)
