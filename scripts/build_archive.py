"""Pack this environment's oasis_spark and its dependencies for `spark-submit --archives`.

Run it on the same system and Python version as the cluster's nodes. PySpark is left out, since Spark brings its own.
"""

import argparse
import io
import shlex
import sys
import tarfile
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

import oasis_spark

LAUNCHER = """\
#!/bin/sh
here=$(cd "$(dirname "$0")/.." && pwd)
PYTHONPATH="${{PYTHONPATH:+$PYTHONPATH:}}$here/lib" exec {python} -s "$@"
"""


def dependencies(name: str, found: dict[str, metadata.Distribution]) -> dict[str, metadata.Distribution]:
    for requirement in map(Requirement, metadata.requires(name) or []):
        wanted = requirement.marker is None or requirement.marker.evaluate({"extra": ""})
        if wanted and requirement.name != "pyspark":
            distribution = metadata.distribution(requirement.name)
            if distribution.name not in found:
                found[distribution.name] = distribution
                dependencies(requirement.name, found)
    return found


def build(out: Path, python: str) -> None:
    out.parent.mkdir(parents=True, exist_ok=True)
    # Always gzipped: Spark unpacks a plain tar in a way that loses the launcher's permission to run.
    with tarfile.open(out, "w:gz", compresslevel=1, dereference=True) as archive:
        archive.add(Path(oasis_spark.__file__).parent, "lib/oasis_spark")
        for distribution in dependencies("oasis-spark", {}).values():
            for file in distribution.files or []:
                if file.parts[0] != ".." and "tests" not in file.parts[1:] and Path(file.locate()).is_file():
                    archive.add(file.locate(), f"lib/{file}")
        script = LAUNCHER.format(python=shlex.quote(python)).encode()
        entry = tarfile.TarInfo("bin/python")
        entry.size, entry.mode = len(script), 0o755
        archive.addfile(entry, io.BytesIO(script))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("dist/oasis-env.tar.gz"))
    parser.add_argument("--python", default=f"python3.{sys.version_info.minor}", help="the interpreter on the nodes")
    arguments = parser.parse_args()
    build(arguments.out, arguments.python)
    print(arguments.out)
