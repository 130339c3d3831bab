"""`make image`. It needs root and takes minutes, so its name keeps it out of `make test`."""

import contextlib
import os
import shutil
import tempfile
from pathlib import Path

import platformdirs
import psutil
import pytest
from google.protobuf.message_factory import GetMessageClass

from eci_stream.formats.proto_files import file_of
from eci_stream.formats.registry_client import register
from eci_stream.formats.schemas import Schema
from eci_stream.settings import Settings
from tests.deploy.images import Buildah, run, stand_in_for_python
from tests.deploy.serving import do_the_main_job, local_pod, pass_probes
from tests.formats.registries import PASSWORD, USER, Door, running_registry
from tests.support.processes import descendants
from tests.support.tls import make_certificate
from tests.support.waiting import wait_until

pytestmark = pytest.mark.timeout(3600)

IMAGE = "eci-stream"
WRITABLE = "find / ( -path /dev -o -path /proc -o -path /sys -o ! -readable ) -prune -o ! -type l -writable -print"


@pytest.fixture(scope="module")
def buildah():
    if os.geteuid() or not all(map(shutil.which, ("buildah", "debootstrap"))):
        pytest.fail("This needs root, buildah and debootstrap. On Debian: sudo make image", pytrace=False)
    cache = platformdirs.user_cache_path("eci-stream", ensure_exists=True)
    with tempfile.TemporaryDirectory(prefix="eci-image-") as folder:
        buildah = Buildah(Path(folder))
        buildah.build(IMAGE, stand_in_for_python(cache / "python-stand-in"))
        yield buildah


@pytest.fixture(scope="module")
def container(buildah):
    return buildah("from", "--pull-never", IMAGE)


@contextlib.contextmanager
def running(buildah, container, pod):
    """Stops it as a kubelet does, with SIGTERM to the container's own process."""
    child = buildah.start(container, pod)
    started = []
    try:
        child.wait_until(lambda: any(map(is_eci, descendants(child.pid))), 120)
        started = descendants(child.pid)
        (process,) = filter(is_eci, started)
        assert set(process.uids()) == {pod.spec["securityContext"]["runAsUser"]}
        yield child
        process.terminate()
        wait_until(lambda: child.exit_code is not None, pod.spec.get("terminationGracePeriodSeconds", 30))
        assert child.exit_code == 0
    finally:
        for process in started:  # buildah gives them a session of their own
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        child.kill()
        print(f"--- {child.name}\n{child.log}")


def is_eci(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.name() == "eci"


def test_only_the_worker_s_cache_can_be_written(buildah, container, settings, tmp_path):
    for component in ("worker", "dashboard"):
        pod = local_pod(component, settings, tmp_path)
        assert set(run(*buildah.command_for(container, pod, *WRITABLE.split())).splitlines()) == pod.writable


@pytest.fixture
def door(tmp_path):
    with running_registry(tmp_path) as url, Door(url, make_certificate(tmp_path)) as opened:
        yield opened


def protobuf_writer(door):
    """The registry gives this schema as source, which the worker must compile with a read-only root."""
    fields = "string series = 1; int64 time = 2; double value = 3; int64 issued_at = 4;"
    schema = Schema("PROTOBUF", f'syntax = "proto3"; message Forecast {{ {fields} }}', {})
    header = register(Settings(**door.settings), "forecasts-value", schema).to_bytes(5) + b"\0"
    message = GetMessageClass(file_of(schema).message_types_by_name["Forecast"])
    return lambda event: header + message(**event).SerializeToString()


def test_the_image_does_the_main_job_and_compiles_no_method(buildah, container, settings, door, tmp_path):
    secrets = {"registry-password": PASSWORD, "ca.pem": door.settings["schema_registry_cafile"].read_text()}
    worker_pod = local_pod("worker", settings, tmp_path, secrets)
    worker_pod.environment |= {
        "ECI_SCHEMA_REGISTRY_URL": door.settings["schema_registry_url"],
        "ECI_SCHEMA_REGISTRY_USERNAME": USER,
        "ECI_SCHEMA_REGISTRY_PASSWORD_FILE": "/run/secrets/eci/registry-password",
        "ECI_SCHEMA_REGISTRY_CAFILE": "/run/secrets/eci/ca.pem",
    }
    dashboard_pod = local_pod("dashboard", settings, tmp_path)
    (cache,) = (worker_pod.folders[mount] for mount in worker_pod.writable)
    with running(buildah, container, dashboard_pod) as dashboard:
        for hour, write in enumerate((dict, protobuf_writer(door))):
            with running(buildah, container, worker_pod) as worker:
                pass_probes(worker_pod, worker, 900)
                pass_probes(dashboard_pod, dashboard, 120)
                do_the_main_job(settings, worker, dashboard_pod, hour, write)
    assert not list(cache.rglob("*.bin"))
