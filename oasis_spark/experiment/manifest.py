"""`manifest.json`: what a run was made from, and what it does.

These models are its format, and this is its one reader.
"""

import datetime as dt
from functools import cached_property
from pkgutil import resolve_name
from typing import Any

from pydantic import AwareDatetime, field_serializer, field_validator

from oasis_spark.common.records import Record
from oasis_spark.config import Config
from oasis_spark.kinds import KINDS, kind_named, known_codes
from oasis_spark.notices import Notice
from oasis_spark.settings import Settings, build_config, merge
from oasis_spark.stats.favour import Turnover

# ----------------------------------------------------------------------------------------------------------------------
# The one reader of the settings that a manifest holds. They keep the meaning that they had when it was written.

# What a key meant when a manifest of format 1 left it out. The others that it may lack were off, or are a readout's.
_FORMAT_1_UNSET: Settings = {
    "accept": [],
    "traffic": 1.0,
    "compensation": {"method": "boosts", "jitter": 0.0, "new_edges": False},
    "risk": {"new_edge_cap": 10.0},
    "estimate": {"timeline": True},
}


def read_stored(stored: Settings) -> Settings:
    """Return the settings in today's terms. A code that today's release does not raise needs no accepting."""
    settings = merge(_FORMAT_1_UNSET, stored)
    return settings | {"accept": [code for code in settings["accept"] if code in known_codes()]}


# ----------------------------------------------------------------------------------------------------------------------
# `manifest.json`: what a run was made from, and what it does. These models are its format.


class Assignment(Record):
    """How `--members` replaced or changed the hash."""

    table: bool
    clusters: bool

    @property
    def by_member_hash(self) -> bool:
        return not (self.table or self.clusters)


class Counts(Record):
    members: int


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


class Favour(Record):
    """How far the producers whom a treatment favours have changed."""

    since: str  # the run that this one was compared with
    turnover: Turnover


class Manifest(Record):
    """The keys that every run has. A kind of design adds its own in a subclass."""

    format_version: int
    version: str
    as_of: str
    settings: dict[str, Any]  # as recorded, so that a run can be listed even if a later release added a setting
    assignment: Assignment
    counts: Counts
    groups: Groups
    warnings: list[Notice]
    favour: Favour | None = None  # absent where there is nothing to compare
    # Absent until the run is published:
    run_id: str | None = None
    seconds: float | None = None
    published_at: AwareDatetime | None = None  # an older run of format 1 lacks it

    @field_validator("as_of")
    @classmethod
    def _is_date(cls, text: str) -> str:
        dt.date.fromisoformat(text)
        return text

    @field_serializer("warnings")
    def _as_written(self, warnings: list[Notice]) -> list[dict[str, str]]:
        return [{key: value for key, value in vars(each).items() if value} for each in warnings]

    @field_serializer("published_at")
    def _as_text(self, time: dt.datetime | None) -> str | None:
        return time.isoformat() if time else None

    def to_dict(self) -> dict[str, Any]:
        """Return the document, with a kind's own keys before the warnings."""
        document = super().to_dict()
        closing = {
            key: document.pop(key) for key in ("warnings", "run_id", "seconds", "published_at") if key in document
        }
        return document | closing

    @property
    def date(self) -> dt.date:
        return dt.date.fromisoformat(self.as_of)

    @cached_property
    def config(self) -> Config:
        return build_config(read_stored(self.settings), (), f"{self.as_of}/manifest.json")

    @property
    def table_names(self) -> list[str]:
        return list(self.config.kind.tables)

    @property
    def table_sizes(self) -> dict[str, int]:
        """Return the number of rows in each table for which the manifest counts them all."""
        return {"members": self.counts.members}

    @property
    def had_log(self) -> bool:
        """Say whether the run was made from a log, and so lists everyone who was active before it."""
        return self.status_cells.get("edges") is not None

    @property
    def status_cells(self) -> dict[str, Any]:
        """Return what `status` shows of this run, for those of its columns that apply."""
        return {}


def parse_manifest(document: dict[str, Any]) -> Manifest:
    """Return a finished run's manifest, as the model of its own kind of design."""
    method = read_stored(document["settings"])["compensation"]["method"]
    if method not in KINDS:
        raise ValueError(f'compensation.method is "{method}", which this release does not have')
    model: type[Manifest] = resolve_name(kind_named(method).manifest)
    return model.model_validate(document)
