"""An experiment's life, as its runs record it: its steps of traffic, the changes of its rankers, and its end."""

import datetime as dt
from dataclasses import dataclass

from oasis_spark.common.words import percent
from oasis_spark.config import Config
from oasis_spark.errors import InputError
from oasis_spark.experiment.manifest import Manifest
from oasis_spark.experiment.runs import Run
from oasis_spark.experiment.stop import Stop

RANKER_CHANGED = "ranker_changed"


@dataclass(frozen=True)
class Ending:
    time: dt.datetime  # in UTC. From then on, everyone gets the control
    description: str  # follows "the experiment"
    is_by_date: bool  # or else it was stopped
    was_planned: bool = False  # by the first run

    @property
    def last_day(self) -> dt.date:
        """Return the last day that was served whole."""
        return self.time.date() - dt.timedelta(days=1)


def ending_of(runs: list[Run], stop: Stop | None) -> Ending | None:
    """Return the stop or the latest run's `ends`, whichever comes first. That may not have come yet."""
    ends = [run.manifest.config.ends for run in runs if not run.is_replaced]
    if ends and ends[-1] and not (stop and stop.day < ends[-1]):
        time = dt.datetime.combine(ends[-1], dt.time(), dt.UTC)
        return Ending(time, f"was set to end on {ends[-1]}", True, ends[0] == ends[-1])
    return Ending(stop.time, f"was {stop}", False) if stop else None


def require_time_left(runs: list[Run], config: Config, as_of: dt.date) -> None:
    """Refuse a run that comes after the experiment's end, or that would start it again."""
    if config.ends and config.ends <= (latest := max([as_of, *(run.as_of for run in runs)])):
        raise InputError(
            f"ends is {config.ends}, so the run of {latest} would never be served. If the experiment is over, take it"
            " off the scheduler. Otherwise give a later day."
        )
    last = next((run for run in reversed(runs) if run.as_of <= as_of), None)
    if last is None or (ends := last.manifest.config.ends) is None:
        return
    published = last.manifest.published_at
    # A replay's runs are all built after its end, so for those the clock says nothing.
    has_passed = published is not None and published.date() < ends <= dt.datetime.now(dt.UTC).date()
    if as_of >= ends or has_passed:
        raise InputError(
            f"{last.path}: ended the experiment on {ends}, and it cannot start again. Begin a new one, with another"
            " name and folder."
        )


def version_changes(before: Config, now: Config) -> list[str]:
    """Return a clause for each arm whose version differs."""
    return [
        f'arm "{arm.name}" went from {_version(old.version)} to {_version(arm.version)}'
        for old, arm in zip(before.arms, now.arms, strict=True)
        if old.version != arm.version
    ]


def _version(version: str | None) -> str:
    return "no version" if version is None else f'version "{version[:80]}"'


def ranker_changes(before: Manifest, now: Manifest) -> list[str]:
    """Return a clause for each sign that a run's rankers are not those of an earlier one."""
    was_noticed = any(each.code == RANKER_CHANGED for each in now.warnings)
    return version_changes(before.config, now.config) or ["an arm came to favour other producers"] * was_noticed


def story(before: Manifest | None, now: Manifest) -> str:
    """Say in a few words what a run changed."""
    config, events = now.config, []
    if before is None:
        layer = config.layer
        where = f' in {layer.range[0]:g} to {layer.range[1]:g} of layer "{layer.name}"' if layer else ""
        events.append(f"began{where}")
    else:
        if config.traffic != (traffic := before.config.traffic):
            events.append(f"traffic {'rose' if config.traffic > traffic else 'fell'} from {percent(traffic)}")
        events += ranker_changes(before, now)
    if config.ends != (before.config.ends if before else None):
        events.append(f"set to end on {config.ends}" if config.ends else "its end was lifted")
    return "; ".join(events)
