"""Which of an experiment's days are read out, and in which steps.

Most experiments are read out whole. Otherwise the readout begins at the last change of a ranker, leaves out the days
that were not served, and takes each step of traffic by itself:

    day        1  2  3  4  5  6  7  8  9  10 11 12
    version    a  a  a  b  b  b  b  b  b  b  b  b
    traffic    .2 .2 .2 .2 .2 .2 1  1  1  1  1  1
    served     ✓  ✓  ✓  ✓  ✓  ✓  ✓  ✓  ✕  ✓  ✓  ✓
    step                1  1  1  2  2     2  2  2
"""

import datetime as dt
from dataclasses import dataclass, field, replace
from itertools import groupby, pairwise

from oasis_spark.common import progress
from oasis_spark.common.words import day_spans
from oasis_spark.errors import counted, some
from oasis_spark.experiment.life import RANKER_CHANGED, ranker_changes
from oasis_spark.notices import CORRECTED, Action, Notice, warn
from oasis_spark.readout.days import InPeriod, RowCounter, check_runs, last_day_of
from oasis_spark.readout.experiment import Experiment, Part, Published
from oasis_spark.readout.inputs import Sources
from oasis_spark.readout.population import Recorded, read_population
from oasis_spark.readout.responses import read_responses
from oasis_spark.readout.served import DAY, Days, Served
from oasis_spark.runtime.memory import Cache
from oasis_spark.stats.steps import step_weight


@dataclass(frozen=True)
class Step:
    published: Published
    days: Days  # with no ends, where the experiment is read out whole
    traffic: float

    @property
    def weight(self) -> float:
        return step_weight(self.traffic, self.days.count)


@dataclass(frozen=True)
class Course:
    steps: list[Step]  # in order
    warnings: list[Notice] = field(default_factory=list)
    # Why a table with no time cannot be read out, as a clause. None if all its days would count alike.
    why_dated: str | None = None
    days_left_out: list[dt.date] = field(default_factory=list)


def _whole(published: Published, warnings: list[Notice]) -> Course:
    return Course([Step(published, Days(), published.config.traffic)], warnings)


def _is_eventful(published: Published, served: Served | None) -> bool:
    manifests = [run.manifest for run in sorted(published.runs, key=lambda run: run.as_of)]
    return (
        len({each.config.traffic for each in manifests}) > 1
        or any(ranker_changes(*pair) for pair in pairwise(manifests))
        or (served is not None and not all(served.by_day().values()))
    )


def _survey(published: Published, sources: Sources) -> tuple[Experiment, InPeriod, list[Notice]]:
    """Find where the responses end, and so which runs were in force for them."""
    progress.stage("Finding the experiment's days")
    spark, experiment = published.spark, published.as_dated()
    with Cache() as cache:
        counter = RowCounter(experiment, read_population(spark, experiment, Recorded(), cache))
        period = read_responses(spark, sources.responses, counter, experiment.config.estimate.covariates).period
    experiment, warnings = check_runs(published.as_served(period.latest if period.is_dated else None)[0], period)
    return experiment, period, warnings + [each for each in period.warnings if each.action == CORRECTED]


def _last_change(experiment: Experiment, published: Published) -> tuple[dt.date, str] | None:
    """Return the first day of the latest ranker and what changed, unless one ranker served all the days."""
    for before, run in reversed(list(pairwise(experiment.runs))):
        # A run that was never in force may be the one that noticed.
        between = [each.manifest for each in published.runs if not each.is_replaced]
        between = [each for each in between if before.manifest.date < each.date < run.manifest.date]
        if changes := [text for each in (run.manifest, *between) for text in ranker_changes(before.manifest, each)]:
            return run.start, "; ".join(dict.fromkeys(changes))
    return None


def _unserved(days: Days, by_day: dict[dt.date, bool]) -> frozenset[dt.date]:
    """Return the days that were not served. One that the log cannot tell of is taken to be as the day before.

    If none was served there is nothing to fall back on, and the kind of design's own check withholds the result.
    """
    found, was_served = set(), True
    for day in days:
        if not (was_served := by_day.get(day, was_served)):
            found.add(day)
    return frozenset(found if any(by_day.get(day) for day in days) else ())


def _steps(experiment: Experiment, days: Days) -> list[tuple[Days, float]]:
    """Return the days of each step of traffic, from its first served day through its last, with that traffic."""

    def traffic_on(day: dt.date) -> float:
        return next(run for run in reversed(experiment.runs) if run.start <= day).manifest.config.traffic

    steps = [(list(own), traffic) for traffic, own in groupby(days, traffic_on)]
    return [(days.between(own[0], own[-1]), traffic) for own, traffic in steps]


def _undated(experiment: Experiment, published: Published, served: Served | None) -> list[Notice]:
    warnings = []
    if change := _last_change(experiment, published):
        message = f"The ranker changed on {change[0]}: {change[1]}. The responses have no time, so they mix the two."
        warnings.append(warn("ranker_changed", message))
    by_day = {day: each for day, each in (served.by_day() if served else {}).items() if day in experiment.days}
    if len({run.manifest.config.traffic for run in experiment.runs}) > 1:
        warnings.append(warn("days_not_separable", "The traffic changed, and the responses have no time."))
    elif len(set(by_day.values())) > 1:
        warnings.append(warn("days_not_separable", "Some days were not served, and the responses have no time."))
    return warnings


def plan_course(published: Published, sources: Sources) -> Course:
    if not _is_eventful(published, sources.served):
        return _whole(published, [])
    experiment, period, warnings = _survey(published, sources)
    last_day = last_day_of(experiment, period)
    if not (period.is_dated and period.latest and last_day):
        return _whole(published, _undated(experiment, published, sources.served))

    days, why_dated = Days(experiment.first_day, max(period.latest, experiment.first_day)), None
    if change := _last_change(experiment.through(days.last), published):
        message = f"The ranker changed on {change[0]}: {change[1]}."
        if RANKER_CHANGED in published.config.accept:
            warnings.append(warn("ranker_changed", message))
        else:
            days, why_dated = days.between(change[0], None), "the ranker changed"
            warnings.append(warn("ranker_changed", f"{message} The readout begins on that day.", action=Action.CORRECT))
    if sources.served and (skipped := _unserved(days, sources.served.by_day())):
        days, why_dated = replace(days, skipped=skipped), "some days were not served"
        message = f"The design was not served on {counted(len(skipped), 'day')}: {some(day_spans(sorted(skipped)))}."
        warnings.append(warn("days_not_served", message))

    found = _steps(experiment, days)
    part = Part(next(iter(days)), period.latest, days.skipped, has_steps=len(found) > 1)
    steps = []
    for own, traffic in found:
        # The last step answers for any days that are asked for and have not arrived.
        last = last_day if own.last == days.last else own.last
        steps.append(Step(published.for_days(own.first or part.start, last or last_day, part), own, traffic))
    return Course(steps, warnings, "the traffic changed" if part.has_steps else why_dated, sorted(days.skipped))


def log_warnings(served: Served, days: Days) -> list[Notice]:
    """Return what the ranker's log shows of these days, beyond whether each was served."""
    warnings, by_day = [], served.by_day()
    if change := served.ranker_change(days):
        message = (
            f"In the ranker's log, an arm favours other producers from about {change} on. To read out the new ranker,"
            f" set estimate.first_day to {change + DAY}."
        )
        warnings.append(warn("ranker_changed", message))
    if by_day and days.last and (unseen := [day for day in days if day not in by_day]):
        warnings.append(warn("served_days_unseen", f"The ranker's log does not show {some(day_spans(unseen))}."))
    return warnings
