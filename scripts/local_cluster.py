"""A real standalone Spark cluster on loopback: one master and two workers of one core. Ctrl-C stops it."""

import os
import random
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import pyspark

SPARK_HOME = Path(pyspark.__file__).parent
_PORTS = iter(random.SystemRandom().sample(range(15_000, 32_000), 1000))
_CLAIMS: list[socket.socket] = []


@dataclass(frozen=True)
class Cluster:
    url: str
    workers: list[int]  # process ids


def free_port() -> str:
    """One that nothing else takes before it is used.

    It is from below the range that the system hands out. This process keeps the UDP port of the same number, which
    tells other test processes that it is taken.
    """
    for port in _PORTS:
        _CLAIMS.append(claim := socket.socket(type=socket.SOCK_DGRAM))
        with suppress(OSError), socket.socket() as probe:
            claim.bind(("127.0.0.1", port))
            probe.bind(("127.0.0.1", port))
            return str(port)
    raise RuntimeError("No port is free.")


@contextmanager
def local_cluster(work: Path, memory: str = "2g") -> Iterator[Cluster]:
    # Workers get none of this environment's Python settings, as on a real node.
    environment = {
        key: value for key, value in os.environ.items() if not key.startswith(("PYTHON", "PYSPARK", "VIRTUAL"))
    }
    environment |= {
        "SPARK_HOME": str(SPARK_HOME),
        "SPARK_LOCAL_IP": "127.0.0.1",
        "SPARK_LOCAL_DIRS": str(work),  # the workers are killed, so they cannot tidy up
        "SPARK_MASTER_OPTS": "-Dspark.master.rest.enabled=false",
    }
    port, processes = free_port(), []
    url = f"spark://127.0.0.1:{port}"

    def start(kind: str, name: str, *arguments: str) -> None:
        command = [str(SPARK_HOME / "bin" / "spark-class"), f"org.apache.spark.deploy.{kind.lower()}.{kind}"]
        command += ["--host", "127.0.0.1", "--webui-port", free_port(), *arguments]
        with open(work / f"{name}.log", "w") as log:
            processes.append(subprocess.Popen(command, env=environment, stdout=log, stderr=log, start_new_session=True))

    def wait_for(text: str, times: int) -> None:
        deadline = time.monotonic() + 180
        while (log := (work / "master.log").read_text()).count(text) < times:
            if time.monotonic() > deadline or any(process.poll() is not None for process in processes):
                raise RuntimeError(f"The cluster did not start. The master's log ends:\n{log[-2000:]}")
            time.sleep(0.2)

    try:
        start("Master", "master", "--port", port)
        wait_for("I have been elected leader", 1)
        for name in ("worker-1", "worker-2"):
            start("Worker", name, "--cores", "1", "--memory", memory, "--work-dir", str(work / name), url)
        wait_for("Registering worker", 2)
        yield Cluster(url, [process.pid for process in processes[1:]])
    finally:
        for process in processes:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, local_cluster(Path(folder)) as cluster, suppress(KeyboardInterrupt):
        print(f"Submit with --master {cluster.url}", flush=True)
        signal.pause()
