"""The manifests as Kustomize renders them, and what a kubelet would make of one of their Deployments."""

import functools
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parents[2]


@functools.cache
def rendered(overlay):
    program = shutil.which("kustomize", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    assert program, "These tests need kustomize. `make test` installs it."
    result = subprocess.run([program, "build", ROOT / "deploy" / overlay], capture_output=True, text=True, timeout=120)
    assert (result.returncode, result.stderr) == (0, ""), result.stderr  # a deprecated field draws a warning
    return result.stdout


def resources(overlay, kind=None):
    return [each for each in yaml.safe_load_all(rendered(overlay)) if kind in (None, each["kind"])]


def resource(overlay, kind, name):
    (found,) = (each for each in resources(overlay, kind) if each["metadata"]["name"] == name)
    return found


class Pod:
    def __init__(self, overlay, component):
        self._overlay = overlay
        deployment = resource(overlay, "Deployment", f"eci-{component}")
        self.namespace = deployment["metadata"].get("namespace", "default")
        self.metadata, self.spec = (deployment["spec"]["template"][part] for part in ("metadata", "spec"))
        (self.container,) = self.spec["containers"]
        (self.port,) = self.container["ports"]
        self.probes = {kind: self.container[f"{kind}Probe"]["httpGet"] for kind in ("startup", "liveness", "readiness")}

        self.environment = {}
        for source in self.container.get("envFrom", ()):
            self.environment |= self._config_map(source["configMapRef"])
        fields = {"metadata.namespace": self.namespace}
        for entry in self.container["env"]:
            value = entry["value"] if "value" in entry else fields[entry["valueFrom"]["fieldRef"]["fieldPath"]]
            self.environment[entry["name"]] = value
        self.arguments = [
            re.sub(r"\$\((\w+)\)", lambda name: self.environment[name[1]], word) for word in self.container["args"]
        ]
        self.folders = {}
        self.writable = {mount["mountPath"] for mount in self.container["volumeMounts"] if not mount.get("readOnly")}

    def _config_map(self, reference):
        return resource(self._overlay, "ConfigMap", reference["name"])["data"]

    def fill_volumes(self, parent, secret):
        """Makes a folder for each mount. `secret` is the content of the pod's Secret."""
        volumes = {volume["name"]: volume for volume in self.spec["volumes"]}
        for mount in self.container["volumeMounts"]:
            volume = volumes[mount["name"]]
            folder = self.folders[mount["mountPath"]] = parent / mount["name"]
            folder.mkdir(parents=True)
            files = secret if "secret" in volume else {}
            if "configMap" in volume:
                files = self._config_map(volume["configMap"])
            for name, text in files.items():
                (folder / name).write_text(text)
                (folder / name).chmod(volume.get("secret", {}).get("defaultMode", 0o644))

    def environment_outside_a_container(self):
        """With each path in a mount changed to its folder."""
        mounts = re.compile(f"^({'|'.join(map(re.escape, self.folders))})(?=/)")
        return {
            name: mounts.sub(lambda mount: str(self.folders[mount[1]]), value)
            for name, value in self.environment.items()
        }

    def listen_on_loopback(self, port):
        """A test's pod has no network of its own."""
        changes = {"0.0.0.0": "127.0.0.1", str(self.port["containerPort"]): str(port)}

        def changed(text):
            flag, equals, value = text.rpartition("=")
            return flag + equals + changes.get(value, value)

        self.arguments = [changed(word) for word in self.arguments]
        self.environment = {name: changed(value) for name, value in self.environment.items()}
        self.port = self.port | {"containerPort": port}
