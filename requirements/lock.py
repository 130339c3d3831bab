"""Pins every Python package and every jar by version and hash. Run it with `make lock`.

Versions that are already pinned stay. Arguments go to `uv pip compile`: --upgrade, or --upgrade-package NAME.
"""

import hashlib
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
KAFKA_VERSIONS = {
    "worker/eci_stream/local/kafka-jars.txt": "4.3.2",
    "tests/faults/kafka-3.6-jars.txt": "3.6.2",
    "tests/faults/kafka-2.8-jars.txt": "2.8.2",
}

# The benchmarks' peers have an environment of their own, because their requirements clash with ours.
ENVIRONMENTS = {
    "dev": ["pyproject.toml", "--all-extras", "--group=tools", "--group=dev"],
    "bench": ["--group=bench"],
}
PARTS_OF_DEV = {
    "demo": ["pyproject.toml", "--extra=local", "--group=build"],
    "runtime": ["pyproject.toml", "--extra=registry"],
    "build": ["--group=build"],
    "tools": ["--group=tools"],
}


def pin_packages(uv_options):
    command = [sys.executable, "-m", "uv", "pip", "compile", "--quiet", "--universal", "--python-version=3.11"]
    command += ["--generate-hashes", "--no-annotate", "--custom-compile-command=make lock"]
    for sets, versions in ((ENVIRONMENTS, uv_options), (PARTS_OF_DEV, ["--constraints=requirements/dev.txt"])):
        for name, sources in sets.items():
            output = f"--output-file=requirements/{name}.txt"
            subprocess.run([*command, *sources, *versions, output], cwd=ROOT, check=True)


def pin_jars(pins, kafka_version):
    """Does nothing, and needs no Maven, unless the version has changed."""
    jars = [f"org.apache.kafka:kafka_2.13:{kafka_version}", "org.slf4j:slf4j-simple:1.7.36"]
    if {line.split()[0] for line in pins.read_text().splitlines()}.issuperset(jars):
        return
    if not shutil.which("mvn"):
        sys.exit("Pinning other jars needs Maven.")
    dependency = "<dependency><groupId>{}</groupId><artifactId>{}</artifactId><version>{}</version></dependency>"
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        (directory / "pom.xml").write_text(
            "<project><modelVersion>4.0.0</modelVersion><groupId>eci</groupId><artifactId>jars</artifactId>"
            f"<version>1</version><dependencies>{''.join(dependency.format(*jar.split(':')) for jar in jars)}"
            "</dependencies></project>"
        )
        command = ["mvn", "--batch-mode", "--quiet", "--strict-checksums", "dependency:copy-dependencies"]
        command += ["-DincludeScope=runtime", "-DoutputDirectory=jars", "-Dmdep.useRepositoryLayout=true"]
        subprocess.run(command, cwd=directory, check=True)
        lines = []
        for jar in (directory / "jars").rglob("*.jar"):
            *group, artifact, version, _ = jar.relative_to(directory / "jars").parts
            lines.append(f"{'.'.join(group)}:{artifact}:{version} {hashlib.sha256(jar.read_bytes()).hexdigest()}\n")
    heading = "# Apache Kafka's broker and what it needs at run time. Written by `make lock`.\n"
    pins.write_text(heading + "".join(sorted(lines)))


if __name__ == "__main__":
    pin_packages(sys.argv[1:])
    for path, version in KAFKA_VERSIONS.items():
        pin_jars(ROOT / path, version)
