"""Which columns the settings name in each kind of table. Of a nested table, only those are read."""

from collections.abc import Iterable
from dataclasses import dataclass

from oasis_spark.config import Config


@dataclass(frozen=True)
class Named:
    # What a row cannot do without, such as its ids, the producer's first. Each is the first of its names that is found.
    keys: tuple[tuple[str, ...], ...] = ()
    others: tuple[str, ...] = ()
    sql: str = ""  # that may mention more

    @classmethod
    def of(cls, keys: Iterable[Iterable[str | None]], *others: str | None, sql: str = "") -> "Named":
        return cls(tuple(tuple(filter(None, names)) for names in keys), tuple(filter(None, others)), sql)


def in_edges(config: Config) -> Named:
    edges, sql = config.edges, " ".join(arm.score_sql or "" for arm in config.arms)
    others = [edges.strength, edges.time, edges.partition, edges.request, *(arm.score for arm in config.arms)]
    return Named.of([[edges.producer], [edges.consumer]], *others, sql=sql)


def in_responses(config: Config, ids: Iterable[str]) -> Named:
    settings, estimate = config.responses, config.estimate
    values = [*(estimate.metrics or ()), *(name for pair in estimate.ratios.values() for name in pair)]
    values += [*estimate.aggregate, *(name for name, _ in estimate.percentiles.values()), *estimate.covariates]
    return Named.of([ids, [settings.names]], settings.time, settings.values, *values)


def in_traits(config: Config, ids: Iterable[str]) -> Named:
    estimate = config.estimate
    return Named.of([ids], *estimate.covariates, *estimate.segments, *estimate.moderators)
