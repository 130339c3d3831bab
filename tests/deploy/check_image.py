"""`make image`. It needs root and takes minutes, so its name keeps it out of `make test`."""

import contextlib
import os
import shutil
import tempfile
from pathlib import Path

import platformdirs
import psutil
import pytest

from tests.deploy.images import Buildah, run, stand_in_for_python
from tests.deploy.serving import do_the_main_job, local_pod, pass_probes
from tests.support.processes import descendants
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


def test_the_image_does_the_main_job_and_compiles_once(buildah, container, settings, tmp_path):
    worker_pod, dashboard_pod = (local_pod(name, settings, tmp_path) for name in ("worker", "dashboard"))
    (cache,) = (worker_pod.folders[mount] for mount in worker_pod.writable)
    compiled = []
    with running(buildah, container, dashboard_pod) as dashboard:
        for hour in range(2):
            with running(buildah, container, worker_pod) as worker:
                pass_probes(worker_pod, worker, 900)
                pass_probes(dashboard_pod, dashboard, 120)
                do_the_main_job(settings, worker, dashboard_pod, hour)
            compiled.append({path: path.stat().st_mtime_ns for path in cache.rglob("*.bin")})
    assert compiled[0] and compiled[0] == compiled[1]
