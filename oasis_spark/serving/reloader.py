"""Following an experiment through its redesigns and to its end, by itself or beside others in a layer."""

import datetime as dt
import logging
import os
import threading
from collections.abc import Iterable
from itertools import combinations

from oasis_spark.common.folders import MANIFEST, STOPPED
from oasis_spark.serving.folder import Folder, RunError
from oasis_spark.serving.rule import Id
from oasis_spark.serving.run import Run, as_day, reading

_log = logging.getLogger("oasis_spark.serving")


class Reloader:
    """Holds the current run. Take `run` once for each request, so that all its factors come from one design."""

    def __init__(self, folder: str | os.PathLike[str], as_of: dt.date | str | None = None) -> None:
        """Load the current run. This raises `RunError` if there is no run to start with."""
        self.run: Run = Run.current(folder, as_of)
        self.error: RunError | None = None  # why the last reload failed
        self._path, self._lock = folder, threading.Lock()

    def reload(self, as_of: dt.date | str | None = None) -> bool:
        """Swap in the current run if it is another, and say whether it was.

        If it cannot be read the old one stays, but never past its own end.
        """
        day = as_day(as_of)
        with self._lock:
            held, self.error = self.run, None
            try:
                self.run = self._current(day)
            except RunError as error:
                self.error = error
                if held.is_past_its_end(day) and not held.has_ended:
                    self.run = held.ended()
                outcome = "Everyone gets the control" if self.run.has_ended else f"The run of {held.as_of} stays"
                _log.warning("%s %s.", error, outcome)
            return self.run is not held

    def _current(self, day: dt.date) -> Run:
        with reading(self._path):
            # This is asked first, so that a stop takes effect however damaged the runs are.
            if Folder(self._path).has(STOPPED):
                return self.run if self.run.has_ended else self.run.ended()
        return Run.current(self._path, day) if self._has_another(day) else self.run

    def _has_another(self, day: dt.date) -> bool:
        with reading(self._path):
            folder, held = Folder(self._path), self.run.as_of.isoformat()
            date, manifest = folder.current(day)
            # An earlier run is current again only if the day is earlier, or the later run's whole folder was removed.
            if date < held <= day.isoformat():
                if folder.is_being_replaced(held):
                    return False
                if folder.has(held):
                    raise RunError(f"{self.run.path}: its {MANIFEST} has gone. Restore it.")
                _log.warning("%s has been removed, so the run of %s is current again.", self.run.path, date)
            has_ended = folder.is_stopped(manifest) or self.run.is_past_its_end(day)
            return bool(manifest["run_id"] != self.run.run_id or has_ended != self.run.has_ended)


class Layer:
    """Holds the experiments that share one feed, and finds the one that each consumer belongs to."""

    def __init__(self, folders: Iterable[str | os.PathLike[str]], as_of: dt.date | str | None = None) -> None:
        """Load each experiment's current run. This raises `RunError` if two could change the same feed."""
        self.experiments = [Reloader(folder, as_of) for folder in folders]
        if not self.experiments:
            raise ValueError("A layer needs the folder of at least one experiment.")
        for one, other in combinations((each.run for each in self.experiments if not each.run.has_ended), 2):
            if not _are_apart(one, other):
                raise RunError(
                    f"{one.path} and {other.path} share consumers. Give both the same layer.name, and ranges that do"
                    " not overlap."
                )

    def reload(self, as_of: dt.date | str | None = None) -> bool:
        """Reload every experiment, and say whether any changed."""
        return sum(each.reload(as_of) for each in self.experiments) > 0

    def run(self, consumer: Id) -> Run | None:
        """Return the run that serves this consumer, or None if it is in a holdout and so gets the control."""
        runs = (each.run for each in self.experiments)
        return next((run for run in runs if not run.has_ended and run.in_layer(consumer)), None)


def _are_apart(one: Run, other: Run) -> bool:
    if one.layer is None or other.layer is None or one.layer["name"] != other.layer["name"]:
        return False
    (start, end), (other_start, other_end) = one.layer["range"], other.layer["range"]
    return bool(end <= other_start or other_end <= start)
