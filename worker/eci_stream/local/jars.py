"""Jars pinned by coordinates and SHA-256, cached per user and checked before every use."""

import hashlib
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from eci_stream.errors import EciError
from eci_stream.local.extra import package_directory
from eci_stream.local.process import Child

KAFKA_PINS = Path(__file__).with_name("kafka-jars.txt")

_PARALLEL_DOWNLOADS = 4
_POM = """<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>eci</groupId><artifactId>jars</artifactId><version>1</version>
  <dependencies>{}</dependencies>
</project>"""
_DEPENDENCY = """<dependency>
  <groupId>{0.group}</groupId><artifactId>{0.artifact}</artifactId><version>{0.version}</version>
  <exclusions><exclusion><groupId>*</groupId><artifactId>*</artifactId></exclusion></exclusions>
</dependency>"""


class Jar(NamedTuple):
    group: str
    artifact: str
    version: str
    sha256: str

    @property
    def file_name(self) -> str:
        return f"{self.artifact}-{self.version}.jar"

    def is_in(self, directory: Path) -> bool:
        try:
            with (directory / self.file_name).open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest() == self.sha256
        except FileNotFoundError:
            return False


def read_pins(path: Path) -> list[Jar]:
    """Reads lines of `group:artifact:version sha256`."""
    lines = path.read_text().splitlines()
    return [Jar._make(line.replace(":", " ").split()) for line in lines if line and not line.startswith("#")]


def class_path(pins: Path = KAFKA_PINS, report: Callable[[str], None] = lambda _: None) -> str:
    """The pinned jars as a Java class path. Those that are missing or damaged are downloaded first."""
    import platformdirs

    jars = read_pins(pins)
    cache = platformdirs.user_cache_path("eci-stream").absolute() / "jars"
    try:
        if missing := [jar for jar in jars if not jar.is_in(cache)]:
            report(f"Downloading {len(missing)} of Kafka's jars to {cache}")
            _fill_cache(cache, missing)
    except OSError as error:
        raise EciError(
            f"Cannot keep jars in {cache}: {error}. Set XDG_CACHE_HOME to a folder you can write."
        ) from error
    return os.pathsep.join(str(cache / jar.file_name) for jar in jars)


def _fill_cache(cache: Path, jars: Sequence[Jar]) -> None:
    cache.mkdir(parents=True, exist_ok=True)
    # Only a whole, checked jar is renamed into the cache, so an interrupted or concurrent download does no harm.
    with tempfile.TemporaryDirectory(prefix="download-", dir=cache) as name:
        staging = Path(name)
        if _maven_works():
            _download_with_maven(jars, staging, cache.with_name("maven.log"))
        else:
            _download_with_jgo(jars, staging)
        for jar in jars:
            if not jar.is_in(staging):
                raise EciError(
                    f"The download of {jar.group}:{jar.artifact}:{jar.version} does not have the pinned SHA-256 "
                    f"{jar.sha256}, so it was not used. Check your Maven mirror, and any copy in ~/.m2/repository."
                )
            (staging / jar.file_name).replace(cache / jar.file_name)


def _maven_works() -> bool:
    return bool(shutil.which("mvn")) and subprocess.run(["mvn", "--version"], capture_output=True).returncode == 0


def _download_with_maven(jars: Sequence[Jar], staging: Path, log_path: Path) -> None:
    """Maven comes first because it knows the user's mirrors and credentials."""
    (staging / "pom.xml").write_text(_POM.format("".join(map(_DEPENDENCY.format, jars))))
    command = ["mvn", "--batch-mode", "--quiet", "dependency:copy-dependencies", f"-DoutputDirectory={staging}"]
    Child("Maven's download of the jars", command, log_path, cwd=staging).finish()


def _download_with_jgo(jars: Sequence[Jar], staging: Path) -> None:
    package_directory("jgo")
    from jgo.maven import MavenContext

    context = MavenContext(repo_cache=staging / "repository", timeout=60)

    def download(jar: Jar) -> None:
        try:
            path = context.project(jar.group, jar.artifact).at_version(jar.version).artifact().resolve()
        except (OSError, RuntimeError) as error:
            raise EciError(
                f"Cannot download {jar.file_name} from Maven Central: {error}. "
                "Behind a proxy, set HTTPS_PROXY. To use a mirror, install Maven and name it in settings.xml."
            ) from error
        shutil.copyfile(path, staging / jar.file_name)

    with ThreadPoolExecutor(_PARALLEL_DOWNLOADS) as pool:
        list(pool.map(download, jars))
