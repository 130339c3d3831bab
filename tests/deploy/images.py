"""Builds and runs the Dockerfile with buildah, which needs neither a Docker engine nor an image registry."""

import os
import re
import shutil
import subprocess
from pathlib import Path

from eci_stream.local.process import Child
from tests.deploy.manifests import ROOT

CERTIFICATES = "/etc/ssl/certs/ca-certificates.crt"
_FROM_THE_HOST = {"dev", "proc", "sys"}
_MOUNTED_BY_BUILDAH = ("etc/hostname", "etc/hosts", "etc/resolv.conf", "run/.containerenv")


def run(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def stand_in_for_python(folder):
    """Debian 13 with its Python 3.13 in /usr/local, where the official images have theirs. It is made once."""
    if not folder.exists():
        draft = folder.with_suffix(".new")
        shutil.rmtree(draft, ignore_errors=True)
        print("Making a stand-in for the Python images. The first time takes a few minutes.")
        run("debootstrap", "--variant=minbase", "--include=python3,python3-venv,ca-certificates", "trixie", draft)
        run("chroot", draft, "python3", "-m", "venv", "/usr/local")
        shutil.rmtree(draft / "var/cache/apt/archives")
        draft.rename(folder)
    # So that pip trusts what this machine trusts.
    shutil.copyfile(CERTIFICATES, folder / CERTIFICATES.lstrip("/"))
    return folder


class Buildah:
    """Keeps its images in `folder`, so that no stand-in takes the place of a real image of the user's."""

    def __init__(self, folder):
        self._folder = folder
        self._command = ["buildah", f"--root={folder}/images", f"--runroot={folder}/run", "--storage-driver=vfs"]

    def __call__(self, *arguments):
        return run(*self._command, *arguments)

    def build(self, name, base_folder):
        container = self("from", "scratch")
        self("add", "--quiet", container, base_folder, "/")
        path = "/usr/local/bin:/usr/local/sbin:/usr/sbin:/usr/bin:/sbin:/bin"
        self("config", f"--env=PATH={path}", f"--env=PIP_CERT={CERTIFICATES}", container)
        base = self("commit", "--quiet", "--rm", container)
        self("tag", base, *re.findall(r"^FROM (\S+)", (ROOT / "Dockerfile").read_text(), re.MULTILINE))
        options = ["--isolation=chroot", "--pull-never", f"--tag={name}"]
        subprocess.run([*self._command, "build", *options, ROOT], check=True)

    def command_for(self, container, pod, *command):
        """Runs as the pod says. buildah has no --read-only, so each top folder is mounted on itself read-only."""
        security = pod.spec["securityContext"]
        root = Path(self("mount", container))
        for name in _MOUNTED_BY_BUILDAH:  # it cannot create them in a read-only folder
            (root / name).touch()
        tops = [top for top in root.iterdir() if top.is_dir() and not top.is_symlink()]
        volumes = [f"{top}:/{top.name}:ro" for top in tops if top.name not in _FROM_THE_HOST]
        for mount, folder in pod.folders.items():
            (root / mount.lstrip("/")).mkdir(parents=True, exist_ok=True)
            for path in (folder, *folder.iterdir()):
                os.chown(path, 0, security["fsGroup"])
            folder.chmod(0o775)
            volumes.append(f"{folder}:{mount}:{'rw' if mount in pod.writable else 'ro'}")
        options = ["--isolation=chroot", "--cap-drop=ALL", f"--user={security['runAsUser']}:{security['runAsGroup']}"]
        options += [f"--volume={volume}" for volume in volumes]
        options += [f"--env={name}={value}" for name, value in pod.environment.items()]
        return [*self._command, "run", *options, container, "--", *command]

    def start(self, container, pod):
        entry_point = self("inspect", "--format={{index .OCIv1.Config.Entrypoint 0}}", container)
        command = self.command_for(container, pod, entry_point, *pod.arguments)
        return Child(pod.arguments[0], command, self._folder / f"{pod.arguments[0]}.log")
