"""One job at a time for each date or folder of results, on a store that offers only an exclusive create.

Jobs take numbered tickets, such as `_locks/<date>/<n>`, and the highest ticket holds the lock. Taking over from a
dead job is creating the next ticket, which only one contender can do. No ticket is ever deleted, so none is won twice.
"""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from oasis_spark.common import progress
from oasis_spark.errors import InputError
from oasis_spark.runtime.files import Store

BEAT_SECONDS = 3.0
LEASE_SECONDS = 45.0


def _machine() -> str | None:
    """Name the space in which process ids mean something. Containers can share a host name, so that will not do."""
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip() + os.readlink("/proc/self/ns/pid")
    return None


def _is_gone(pid: int) -> bool:
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].startswith("Z")
    except OSError:
        return not Path(f"/proc/{pid}").exists()


class Lock:
    def __init__(self, store: Store, folder: str, label: str) -> None:
        """Prepare a lock whose tickets go in `folder`. `label` is the path that they guard."""
        self.store, self.folder, self.label = store, folder, label
        self.ticket = 0
        holder = {"host": socket.gethostname(), "pid": os.getpid(), "machine": _machine(), "job": uuid.uuid4().hex}
        self._holder = json.dumps(holder).encode()

    def _highest(self) -> int:
        return max(
            (int(entry.name) for entry in self.store.children_if_any(self.folder) if entry.name.isdigit()), default=0
        )

    def _read(self, name: str) -> bytes | None:
        with suppress(InputError, OSError):  # absent, or just being rewritten
            return self.store.read(f"{self.folder}/{name}")
        return None

    def _abandoned(self, ticket: int) -> bool:
        """Say whether the holder has finished or died. Its pulse is watched, so no two clocks are compared."""
        released = f"{self.folder}/{ticket}.released"
        if self.store.exists(released):
            return True
        with suppress(ValueError, KeyError):
            holder = json.loads(self._read(str(ticket)) or b"")
            if holder["machine"] and holder["machine"] == _machine() and _is_gone(holder["pid"]):
                return True
        progress.note(f"{self.label} is locked. Watching for up to {LEASE_SECONDS:.0f} s to see if that job is alive.")
        first, deadline = self._read(f"{ticket}.pulse"), time.monotonic() + LEASE_SECONDS
        while time.monotonic() < deadline:
            time.sleep(BEAT_SECONDS / 3)
            if self.store.exists(released):
                return True
            if self._read(f"{ticket}.pulse") not in (first, None):
                return False
        return True

    def _is_ours(self) -> bool:
        """Say whether the ticket is still this job's.

        Where a store has no conditional write, two jobs can both create a ticket. It is the last writer's.
        """
        return self.store.read(f"{self.folder}/{self.ticket}") == self._holder

    def check(self) -> None:
        """Call before each change to a published run: a job that stalled may have been taken for dead."""
        if self._highest() != self.ticket or not self._is_ours():
            raise RuntimeError(f"{self.label}: another job took over, so this one has stopped.")

    def _take(self) -> bool:
        last = self._highest()
        self.ticket = last + 1
        is_free = not last or self._abandoned(last)
        return is_free and self.store.create_exclusively(f"{self.folder}/{self.ticket}", self._holder)

    @contextmanager
    def held(self, wait: bool = False) -> Iterator["Lock"]:
        """Hold the lock. If a live job has it, either `wait` for it or refuse."""
        while not self._take():
            if not wait:
                raise InputError(f"{self.label}: another job is writing this run. Wait for it to end, or stop it.")
        path = f"{self.folder}/{self.ticket}"
        done = threading.Event()

        def pulse() -> None:
            while not done.wait(BEAT_SECONDS):
                with suppress(Exception):  # a missed beat at worst loses the lock, which `check` then finds
                    self.store.write(f"{path}.pulse", str(time.monotonic()).encode())

        thread = threading.Thread(target=pulse, daemon=True)
        thread.start()
        try:
            yield self
        finally:
            done.set()
            thread.join()
            if self._is_ours():
                self.store.write(f"{path}.released", b"")
