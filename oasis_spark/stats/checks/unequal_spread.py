"""Whether arms of unequal size need a wider interval than Welch's. `effects.widening` says by how much."""

from oasis_spark.errors import some
from oasis_spark.notices import Notice, warn
from oasis_spark.notices.catalogue import Action, Code, declare
from oasis_spark.stats.checks.base import Finding, Subject
from oasis_spark.stats.effects.metric_means import MetricMeans

_WORTH_A_WARNING = 1.15


WARNINGS = declare(
    Code(
        "unequal_spread",
        Action.NOTE,
        meaning="The smaller of two arms varies much less, so a skewed metric's interval may be too narrow. A"
        " verdict allows for it.",
        cure="Cap the metric with `estimate.winsorize`, or give the arms equal shares.",
        page="decisions.md#unequal-arms",
    ),
)


def check_widening(headlines: dict[str, MetricMeans]) -> list[Notice]:
    widest = {name: float(means.widening.max()) for name, means in headlines.items() if means.widening is not None}
    if not (names := [f'"{name}"' for name, factor in widest.items() if factor > _WORTH_A_WARNING]):
        return []
    message = (
        f"The arms differ in size, and the smaller varies much less in {some(names)}. A skewed metric does that by"
        f" chance, and its interval then needs to be up to {max(widest.values()):.1f} times as wide. A verdict"
        " allows for it."
    )
    return [warn("unequal_spread", message)]


def check(subject: Subject) -> Finding:
    return Finding(check_widening(subject.readout.headline_means))
