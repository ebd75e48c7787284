"""Following an experiment through its redesigns."""

import datetime as dt
import logging
import os
import threading

from oasis_spark.common.folders import MANIFEST
from oasis_spark.serving.folder import Folder, RunError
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
        """Swap in the current run if it is another, and say whether it was. If it cannot be read, the old one stays."""
        day = as_day(as_of)
        with self._lock:
            try:
                is_new = self._has_another(day)
                if is_new:
                    self.run = Run.current(self._path, day)
            except RunError as error:
                _log.warning("%s The run of %s stays.", error, self.run.as_of)
                self.error = error
                return False
            self.error = None
            return is_new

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
            return bool(manifest["run_id"] != self.run.run_id)
