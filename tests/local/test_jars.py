"""Real downloads of one small jar, by both routes."""

import shutil
from pathlib import Path

import pytest

from eci_stream.errors import EciError
from eci_stream.local.jars import KAFKA_PINS, class_path, read_pins

pytestmark = pytest.mark.external

JAR = next(jar for jar in read_pins(KAFKA_PINS) if jar.artifact == "slf4j-simple")


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache" / "eci-stream" / "jars"


@pytest.fixture
def without_maven(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))


def pin(directory, sha256=JAR.sha256):
    (directory / "pins").write_text(f"# A comment\n{JAR.group}:{JAR.artifact}:{JAR.version} {sha256}\n")
    return directory / "pins"


def fake_maven(directory, script):
    (directory / "mvn").write_text(f"#!/bin/sh\n{script}\n")
    (directory / "mvn").chmod(0o755)


def test_maven_downloads_where_it_is_installed(cache, tmp_path):
    assert shutil.which("mvn"), "This test needs Maven."
    assert class_path(pin(tmp_path)) == str(cache / JAR.file_name)
    assert JAR.is_in(cache)
    assert cache.with_name("maven.log").exists()


def test_without_maven_a_jar_is_downloaded_once_and_again_when_damaged(cache, tmp_path, without_maven):
    downloads = []
    path = Path(class_path(pin(tmp_path), downloads.append))
    class_path(pin(tmp_path), downloads.append)
    assert len(downloads) == 1
    whole = path.read_bytes()
    path.write_bytes(whole[:-1])
    fake_maven(tmp_path, "exit 1")  # as when it finds no Java
    class_path(pin(tmp_path), downloads.append)
    assert (len(downloads), path.read_bytes()) == (2, whole)


def test_a_jar_with_another_hash_is_refused_and_not_kept(cache, tmp_path, without_maven):
    with pytest.raises(EciError, match=r"slf4j-simple.* does not have the pinned SHA-256"):
        class_path(pin(tmp_path, "0" * 64))
    assert list(cache.iterdir()) == []


def test_a_refusal_by_mavens_mirror_is_final(cache, tmp_path, without_maven):
    fake_maven(tmp_path, '[ "$1" = --version ] || { echo Blocked by the mirror; exit 1; }')
    with pytest.raises(EciError, match="Blocked by the mirror"):
        class_path(pin(tmp_path))


def test_a_cache_that_cannot_be_made_names_the_way_out(cache, tmp_path):
    (tmp_path / "cache").touch()
    with pytest.raises(EciError, match="XDG_CACHE_HOME"):
        class_path(pin(tmp_path))
