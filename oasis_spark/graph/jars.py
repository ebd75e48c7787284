"""GraphFrames' jars: their Maven coordinates, and getting them for a local session."""

import os
import shutil
import subprocess
import tempfile
from importlib.metadata import version
from pathlib import Path
from xml.etree import ElementTree

import pyspark
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from oasis_spark.common import progress
from oasis_spark.errors import InputError
from oasis_spark.runtime.platforms import release
from oasis_spark.runtime.store import has_context

NEWEST_SPARK = (4, 1)  # that this release of GraphFrames has a jar for


def _too_new(spark_version: str) -> InputError:
    newest = ".".join(map(str, NEWEST_SPARK))
    return InputError(
        f"profile needs GraphFrames, which has no jar for Spark {spark_version}. Run it on Spark {newest} or older, as"
        ' the extra "profile" of this package installs. No other command needs it.'
    )


def coordinates(spark_version: str = pyspark.__version__, scala: str | None = None) -> list[str]:
    """Return the Maven coordinates of GraphFrames itself, and then of the fork of GraphX that it depends on."""
    major = spark_version.split(".")[0]
    scala = scala or ("2.12" if major == "3" else "2.13")
    return [
        f"io.graphframes:{name}-spark{major}_{scala}:{version('graphframes-py')}"
        for name in ("graphframes", "graphframes-graphx")
    ]


def unavailable(why: str, wanted: list[str] | None = None) -> InputError:
    main, graphx = wanted or coordinates()
    return InputError(
        f"profile needs the GraphFrames jar, and {why}. Under spark-submit, pass --packages {main}. "
        f"Or download that and {graphx}, and list both files in profile.jars."
    )


def connect_settings(spark_version: str = pyspark.__version__) -> dict[str, str]:
    """Return what a Spark Connect server must be started with."""
    return {
        "spark.jars.packages": coordinates(spark_version)[0].replace(":graphframes-", ":graphframes-connect-"),
        "spark.connect.extensions.relation.classes": "org.apache.spark.sql.graphframes.GraphFramesConnect",
    }


def _require_plugin(spark: SparkSession) -> None:
    from graphframes import GraphFrame

    graph = GraphFrame(spark.range(1), spark.range(1).selectExpr("id src", "id dst"))
    try:
        _ = graph.triplets.schema
    except PySparkException:
        listed = " ".join(f"--conf {key}={value}" for key, value in connect_settings(spark.version).items())
        raise InputError(
            f"Over Spark Connect, profile needs GraphFrames' own plugin on the server. Start the server with {listed}."
        ) from None


def require_loaded(spark: SparkSession) -> None:
    if release(spark.version) > NEWEST_SPARK:
        raise _too_new(spark.version)
    if not has_context(spark):
        return _require_plugin(spark)
    jvm = spark._jvm
    assert jvm is not None
    try:
        jvm.Thread.currentThread().getContextClassLoader().loadClass("org.graphframes.GraphFramePythonAPI")
    except Exception:  # Py4J's wrapper of ClassNotFoundException
        scala = ".".join(jvm.scala.util.Properties.versionNumberString().split(".")[:2])
        raise unavailable("this Spark session does not have it", coordinates(spark.version, scala)) from None


def _maven_settings() -> tuple[Path, str | None]:
    """Return the user's local repository, and the mirror that stands in for Maven Central."""
    repository, mirror = Path.home() / ".m2" / "repository", None
    try:
        settings = ElementTree.parse(Path.home() / ".m2" / "settings.xml")
    except (OSError, ElementTree.ParseError):
        return repository, mirror
    if local := settings.findtext("{*}localRepository"):
        repository = Path(local.strip().replace("${user.home}", str(Path.home())))
    for entry in settings.iterfind("{*}mirrors/{*}mirror"):
        covers = {name.strip() for name in entry.findtext("{*}mirrorOf", "").split(",")}
        if covers & {"*", "central", "external:*"} and "!central" not in covers:
            return repository, entry.findtext("{*}url", "").strip()
    return repository, mirror


def _fetch(coordinate: str, folder: Path) -> None:
    """Fetch a jar with Maven, which knows the machine's mirrors, proxies and passwords."""
    progress.step(f"fetching {coordinate}")
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        command = ["mvn", "-B", "-q", "dependency:copy", f"-Dartifact={coordinate}", f"-DoutputDirectory={scratch}"]
        # Old versions of the plugin want a project even to copy one artifact.
        project = (
            "<project><modelVersion>4.0.0</modelVersion>"
            "<groupId>a</groupId><artifactId>a</artifactId><version>1</version></project>"
        )
        Path(scratch, "pom.xml").write_text(project)
        try:
            subprocess.run(command, cwd=scratch, capture_output=True, check=True, timeout=600, stdin=subprocess.DEVNULL)
        except subprocess.SubprocessError:
            raise unavailable("Maven could not fetch it") from None
        for jar in Path(scratch).glob("*.jar"):
            jar.replace(folder / jar.name)


def session_settings(given: list[str]) -> dict[str, str]:
    """Return Spark settings that load the jars: the user's own, cached ones, or else freshly fetched ones."""
    if not given and release(pyspark.__version__) > NEWEST_SPARK:
        raise _too_new(pyspark.__version__)
    if missing := [jar for jar in given if not Path(jar).is_file()]:
        raise unavailable(f"profile.jars names {missing[0]}, which does not exist")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "oasis-spark"
    repository, mirror = _maven_settings()
    jars = [Path(jar) for jar in given]
    for coordinate in coordinates() if not given else ():
        group, artifact, number = coordinate.split(":")
        name = f"{artifact}-{number}.jar"
        local = repository.joinpath(*group.split("."), artifact, number, name)
        if not local.is_file() and not (cache / name).is_file():
            if not shutil.which("mvn"):
                # Spark can resolve it too, and takes its main repository from this variable.
                os.environ.update({"DEFAULT_ARTIFACT_REPOSITORY": mirror} if mirror else {})
                return {"spark.jars.packages": coordinates()[0], "spark.jars.ivy": str(cache / "ivy")}
            _fetch(coordinate, cache)
        jars.append(local if local.is_file() else cache / name)
    return {"spark.jars": ",".join(jar.resolve().as_uri() for jar in jars)}
