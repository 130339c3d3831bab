"""What `make test` does about system packages, on machines made of stub commands. Nothing real is installed."""

import os
import pty
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
COMMANDS = {"git": "git", "openssl": "openssl", "default-jdk-headless": "javac", "maven": "mvn", "chromium": "chromium"}
# No PATH hides a server in Debian's own folder.
POSTGRES = [] if list(Path("/usr/lib/postgresql").glob("*/bin/initdb")) else ["postgresql"]
PGBOUNCER = [] if Path("/usr/sbin/pgbouncer").exists() else ["pgbouncer"]
EVERYTHING = " ".join(["git openssl default-jdk-headless maven", *POSTGRES, "prometheus", *PGBOUNCER, "chromium"])

APT_GET = f"""
[ "$1" = install ] || exit 0
for package; do case $package in
    {" ".join(f"{package}) provide {command};;" for package, command in COMMANDS.items())}
    prometheus) provide prometheus; provide promtool;; pgbouncer) provide pgbouncer;;
    buildah) provide buildah;; debootstrap) provide debootstrap;;
    kustomize) provide kustomize;; golang-go) cp "$BIN/packaged-go" "$BIN/go";;
    postgresql) provide initdb;; make) provide make;; python3.12-venv) provide ensurepip;;
esac; done
"""
PYTHON = """
case "$*" in
    *ensurepip*) [ -e "$BIN/ensurepip" ];;
    *version_info*) echo python3.12-venv;;
    *launch*) [ -e "$BIN/own-browser" ];;
    *"playwright install "*) [ -e "$BIN/online" ] && provide own-browser;;
esac
"""
SUDO_WITH_PASSWORD = 'case $1 in -n) exit 1;; -v) exit 0;; esac; exec "$@"'


class Machine:
    """Debian with make and Python, as root, and with nothing else on PATH."""

    def __init__(self, folder):
        self.bin, self._log = folder / "bin", folder / "log"
        self.bin.mkdir()
        self._log.touch()
        for name in ("bash", "env", "cp"):
            (self.bin / name).symlink_to(shutil.which(name))
        self.stub("true", "make", "ensurepip", "kustomize")
        self.stub("id", script="echo 0")
        self.stub("apt-get", script=APT_GET)
        self.stub("apt-cache", script="echo '  Candidate: 140.0-1'")
        self.stub("python", script=PYTHON)

    def stub(self, *names, script=""):
        start = f'#!/bin/sh\necho "${{0##*/}} $*" >> "{self._log}"\nBIN="{self.bin}"\n'
        for name in names:
            (self.bin / name).write_text(f'{start}provide() {{ cp "$BIN/true" "$BIN/$1"; }}\n{script}\n')
            (self.bin / name).chmod(0o755)

    def remove(self, name):
        (self.bin / name).unlink()

    def run(self, *command, stdin=subprocess.DEVNULL):
        self._log.write_text("")
        options = {"env": {"PATH": str(self.bin)}, "cwd": ROOT, "capture_output": True, "text": True, "timeout": 60}
        result = subprocess.run(command or [".ci/packages", "python"], stdin=stdin, **options)
        return result.returncode, result.stderr.splitlines()

    def calls(self, start=""):
        return [line for line in self._log.read_text().splitlines() if line.startswith(start)]

    def installed(self):
        return [call.partition("--no-install-recommends ")[2] for call in self.calls("apt-get install")]


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


def test_root_installs_what_is_missing_and_then_has_nothing_to_do(machine):
    machine.stub("git", "systemctl")
    assert machine.run() == (0, [])
    assert "systemctl disable --now prometheus" in machine.calls()
    assert machine.installed() == [EVERYTHING.removeprefix("git ")]
    assert machine.run() == (0, [])
    assert machine.calls("apt") == []


def test_a_user_goes_through_sudo(machine):
    machine.stub("id", script="echo 1000")
    machine.stub("sudo", script='[ "$1" = -n ] && shift; exec "$@"')
    assert machine.run() == (0, [])
    assert machine.installed() == [EVERYTHING]
    assert machine.calls("sudo apt-get update") and machine.calls("sudo env DEBIAN_FRONTEND=noninteractive apt-get")


def test_sudo_asks_for_its_password_only_on_a_terminal(machine):
    machine.stub("id", script="echo 1000")
    machine.stub("sudo", script=SUDO_WITH_PASSWORD)
    _, (line,) = machine.run()
    assert line.endswith(f"takes root or sudo): {EVERYTHING}")
    assert machine.calls("sudo") == ["sudo -n true"]
    controller, terminal = pty.openpty()
    with os.fdopen(controller), os.fdopen(terminal):
        assert machine.run(stdin=terminal) == (0, [])
    assert machine.installed() == [EVERYTHING]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda machine: machine.stub("id", script="echo 1000"), "takes root or sudo"),
        (lambda machine: (machine.remove("apt-get"), machine.remove("apt-cache")), "no apt-get"),
        (lambda machine: machine.stub("apt-get", script="exit 100"), "could not be installed"),
    ],
)
def test_where_it_cannot_install_it_names_them_in_one_line_and_lets_the_other_tests_run(machine, spoil, cause):
    spoil(machine)
    code, (line,) = machine.run()
    assert code == 0 and cause in line and line.endswith(f": {EVERYTHING}")


def test_on_ubuntu_the_snap_stub_is_no_browser_and_playwright_brings_one(machine):
    machine.stub("chromium-browser", script="echo requires the chromium snap >&2; exit 1")
    machine.stub("apt-cache", script="echo '  Candidate: (none)'")
    assert machine.run()[1] == [
        "Some tests will fail without these system packages (they could not be installed): chromium"
    ]
    assert machine.installed() == [EVERYTHING.removesuffix(" chromium")]
    machine.stub("online")
    assert machine.run() == (0, [])
    assert machine.calls("python -m playwright install-deps")
    assert machine.run() == (0, [])
    assert machine.calls("apt") == machine.calls("python -m") == []


def test_kustomize_is_debian_s_or_else_is_built_with_debian_s_go(machine, tmp_path):
    machine.run()
    machine.remove("kustomize")
    assert machine.run() == (0, []) and machine.installed() == ["kustomize"]

    machine.remove("kustomize")
    machine.stub("apt-cache")
    machine.stub("packaged-go", script='cp "$BIN/true" "$GOBIN/kustomize"')
    (tmp_path / "venv").mkdir()
    command = (".ci/packages", tmp_path / "venv" / "python")
    machine.stub("id", script="echo 1000")
    assert machine.run(*command)[1][0].endswith("takes root or sudo): kustomize")
    machine.stub("id", script="echo 0")
    assert machine.run(*command) == (0, []) and machine.installed() == ["golang-go"]
    assert machine.calls("go install sigs.k8s.io/kustomize/")
    assert machine.run(*command) == (0, [])
    assert machine.calls("go") == machine.calls("apt") == []


def test_the_image_needs_only_its_own_tools(machine):
    machine.stub("javac", "mvn", "openssl")
    assert machine.run(".ci/packages", "--image", "python") == (0, [])
    assert machine.installed() == ["buildah" if Path("/usr/sbin/debootstrap").exists() else "buildah debootstrap"]


def make_test(machine, tmp_path):
    """Runs the real Makefile on an environment of stubs, which `python -m venv` creates only if it has ensurepip."""
    machine.remove("ensurepip")
    machine.remove("make")
    for name in ("make", "mkdir", "touch"):
        (machine.bin / name).symlink_to(shutil.which(name))
    create = """
        if [ "$2" = venv ]; then
            [ -e "$BIN/ensurepip" ] && mkdir -p "$3/bin" && cp "$BIN/python" "$3/bin" || exit 1
            for tool in pip ruff mypy lint-imports pytest; do cp "$BIN/true" "$3/bin/$tool"; done
        fi
    """
    machine.stub("python", script=create + PYTHON)
    return machine.run(machine.bin / "make", "test", "PYTHON=python", f"VENV={tmp_path / 'venv'}")


def test_make_test_installs_venv_before_it_makes_the_environment(machine, tmp_path):
    assert make_test(machine, tmp_path) == (0, [])
    assert machine.installed() == [f"python3.12-venv {EVERYTHING}"]
    assert machine.calls()[-1] == "pytest --numprocesses 2 --dist loadfile -m not long"


def test_with_no_venv_and_no_root_make_test_stops_and_names_everything(machine, tmp_path):
    machine.stub("id", script="echo 1000")
    code, (line, _from_make) = make_test(machine, tmp_path)
    assert code and line.startswith("Nothing can run") and line.endswith(f": python3.12-venv {EVERYTHING}")
    assert machine.calls("pytest") == []


def test_ci_installs_make_first(machine):
    machine.remove("make")
    (machine.bin / "dirname").symlink_to(shutil.which("dirname"))
    assert machine.run(".ci/run") == (0, [])
    assert machine.calls()[-1] == "make test"
