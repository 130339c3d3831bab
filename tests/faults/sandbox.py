"""Faults that need root: dropped packets and full disks, in network and mount namespaces that end with the run."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from eci_stream.local import jars

MARKED_GROUP = 54321  # a worker in this group has its connections marked, so that rules can pick them out
_OUTER = "ECI_CHAOS_OUTER_NAMESPACES"
_DISK_SIZE = "6g"
_RULES = f"""
table inet chaos {{
    chain marking {{ type filter hook output priority 0; meta skgid {MARKED_GROUP} ct mark set 1; }}
    chain dropping {{ type filter hook input priority 0; }}
}}
"""


def enter(*command):
    """Runs this Python program again inside new namespaces, and there returns. They hold nothing but loopback."""
    namespaces = [str(Path("/proc/self/ns", kind).readlink()) for kind in ("net", "mnt")]
    if _OUTER not in os.environ:
        if os.geteuid() != 0 or not all(map(shutil.which, ("unshare", "nft", "ip"))):
            sys.exit(
                "Network partitions and full disks need Linux, root, and the packages nftables and iproute2. "
                "Give --no-root to leave those faults out."
            )
        jars.class_path(jars.KAFKA_PINS)  # while there is still a network
        os.environ[_OUTER] = " ".join(namespaces)
        os.execvp("unshare", ["unshare", "--net", "--mount", sys.executable, *command])
    assert set(namespaces).isdisjoint(os.environ[_OUTER].split()), "These namespaces are not the run's own."
    _run("ip", "link", "set", "lo", "up")
    _run("nft", "-f", "-", input=_RULES)


@contextmanager
def cut(ports, ways):
    """Drops the marked worker's packets "to" these ports, "from" them, or both."""
    listed = ", ".join(map(str, ports))
    for way in ways:
        side = {"to": "dport", "from": "sport"}[way]
        _run("nft", f"add rule inet chaos dropping ct mark 1 tcp {side} {{ {listed} }} counter drop")
    try:
        yield
        rules = _run("nft", "list chain inet chaos dropping")
        assert rules.count("counter packets 0 ") < len(ways), "No packet was dropped."
    finally:
        _run("nft", "flush chain inet chaos dropping")


class Disk:
    """A file system of its own, in memory."""

    def __init__(self, path):
        self._path = Path(path)
        self._path.mkdir(parents=True)
        _run("mount", "-t", "tmpfs", "-o", f"size={_DISK_SIZE},mode=755", "chaos", self._path)

    @contextmanager
    def full(self):
        self.fill()
        yield self
        self._resize(_DISK_SIZE)

    def fill(self):
        """Takes whatever room there is now. It is refused if a file has grown meanwhile."""
        assert any(self._resize(shutil.disk_usage(self._path).used, check=False) for _ in range(1000))

    def close(self):
        _run("umount", "--lazy", self._path)

    def _resize(self, size, check=True):
        command = ["mount", "-o", f"remount,size={size}", self._path]
        return subprocess.run(command, check=check, capture_output=True).returncode == 0


def _run(*command, **options):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout
