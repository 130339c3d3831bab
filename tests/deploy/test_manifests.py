"""The Kubernetes manifests, as far as they can be checked without a cluster."""

import json
import os
import re
import tomllib
import urllib.request

import click
import kubernetes_validate
import pytest
import yaml

from eci_stream.cli import main
from eci_stream.local.ports import free_port
from eci_stream.settings import Settings, load_settings
from tests.deploy.manifests import ROOT, Pod, resource, resources
from tests.deploy.serving import ask, do_the_main_job, local_pod, pass_probes
from tests.support.commands import Background

pytestmark = pytest.mark.external

OVERLAYS = sorted(path.parent.name for path in (ROOT / "deploy").glob("*/kustomization.yaml"))
DOCKERFILE = (ROOT / "Dockerfile").read_text().rpartition("\nFROM ")[2]
PAGE = (ROOT / "docs" / "kubernetes.md").read_text(encoding="utf-8")
OLDEST, NEWEST = "1.27", "1.37"


@pytest.fixture(params=OVERLAYS)
def overlay(request):
    return request.param


@pytest.fixture(params=["worker", "dashboard"])
def component(request):
    return request.param


@pytest.fixture
def pod(overlay, component):
    return Pod(overlay, component)


@pytest.mark.parametrize("version", [OLDEST, NEWEST])
def test_every_resource_follows_the_strict_schema(overlay, version):
    assert len(resources(overlay)) == 9
    for each in resources(overlay):
        assert kubernetes_validate.validate(each, version, strict=True) == version
    assert version in PAGE


def test_the_schema_finds_a_misspelt_field():
    text = json.dumps(resource("base", "Deployment", "eci-worker")).replace("RootFilesystem", "RootFileSystem")
    with pytest.raises(kubernetes_validate.ValidationError, match="RootFileSystem"):
        kubernetes_validate.validate(json.loads(text), NEWEST, strict=True)


def test_a_pod_is_the_image_s_user_with_no_privileges_and_a_read_only_root(pod):
    assert pod.container["securityContext"] == {
        "allowPrivilegeEscalation": False,
        "readOnlyRootFilesystem": True,
        "capabilities": {"drop": ["ALL"]},
    }
    user = int(re.search(r"^USER (\d+)$", DOCKERFILE, re.MULTILINE)[1])
    assert pod.spec["securityContext"] == dict.fromkeys(("runAsUser", "runAsGroup", "fsGroup"), user) | {
        "runAsNonRoot": True,
        "seccompProfile": {"type": "RuntimeDefault"},
    }
    assert pod.spec["automountServiceAccountToken"] is pod.spec["enableServiceLinks"] is False
    assert pod.container["resources"]["requests"].keys() >= {"cpu", "memory"}
    assert "memory" in pod.container["resources"]["limits"]


def test_the_worker_can_write_only_where_the_image_keeps_compiled_code(overlay):
    cache = re.search(r"XDG_CACHE_HOME=(\S+)", DOCKERFILE)[1]
    assert f"TMPDIR={cache}" in DOCKERFILE  # for the compiler of Protobuf schemas
    assert (Pod(overlay, "worker").writable, Pod(overlay, "dashboard").writable) == ({cache}, set())
    compose = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
    assert compose["services"]["worker"]["volumes"] == [f"compiled:{cache}"]


def test_the_image_s_tag_is_this_release(pod):
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert pod.container["image"].endswith(f"eci-stream:{version}")


def test_each_selector_picks_its_own_pods_alone(overlay):
    labels = {f"eci-{name}": Pod(overlay, name).metadata["labels"] for name in ("worker", "dashboard")}
    for each in resources(overlay):
        if spec := each.get("spec"):
            selector = spec.get("selector") or spec["podSelector"]
            wanted = selector.get("matchLabels", selector).items()
            assert [name for name, given in labels.items() if wanted <= given.items()] == [each["metadata"]["name"]]


def test_a_drain_can_evict_one_pod_and_leaves_another(overlay, component):
    budget = resource(overlay, "PodDisruptionBudget", f"eci-{component}")["spec"]
    assert 0 < budget["maxUnavailable"] < resource(overlay, "Deployment", f"eci-{component}")["spec"]["replicas"]


def test_one_label_lets_a_pod_reach_the_dashboard(overlay):
    """Kustomize adds common labels to such a selector if it is told to include selectors."""
    (rule,) = resource(overlay, "NetworkPolicy", "eci-dashboard")["spec"]["ingress"]
    ((name, value),) = rule["from"][0]["podSelector"]["matchLabels"].items()
    assert f'`{name}: "{value}"`' in PAGE
    assert rule["ports"] == [{"port": Pod(overlay, "dashboard").port["name"]}]


def test_eci_takes_the_command_variables_and_files_and_listens_where_it_is_asked(
    overlay, component, pod, tmp_path, monkeypatch
):
    name, *arguments = pod.arguments
    flags = main.get_command(click.Context(main), name).make_context(name, arguments).params
    assert name == component and "command" not in pod.container

    (secret,) = (volume["secret"]["secretName"] for volume in pod.spec["volumes"] if "secret" in volume)
    creation = re.search(rf"create secret generic {secret} (.*)", PAGE)[1]
    pod.fill_volumes(tmp_path, {key: f"postgresql:///{key}" for key in re.findall(r"--from-file=([\w-]+)", creation)})
    monkeypatch.setattr(os, "environ", pod.environment_outside_a_container())
    settings = load_settings()
    assert settings.require_database_url() == "postgresql:///database-url"
    for variable in pod.environment.keys() - {"ECI_CONFIG", "NAMESPACE"}:
        assert variable.removeprefix("ECI_").removesuffix("_FILE").lower() in settings.model_fields_set
    assert (settings.levels == Settings().levels) == (overlay == "base")

    address = (settings.metrics_host, settings.metrics_port) if name == "worker" else (flags["host"], flags["port"])
    assert address == ("0.0.0.0", pod.port["containerPort"])
    (served,) = resource(overlay, "Service", f"eci-{component}")["spec"]["ports"]
    assert {served["targetPort"], *(probe["port"] for probe in pod.probes.values())} == {pod.port["name"]}


def test_the_pods_commands_pass_their_probes_and_do_the_main_job(settings, tmp_path):
    def start(pod):
        return Background(*pod.arguments, env=pod.environment_outside_a_container())

    worker_pod, dashboard_pod = (local_pod(name, settings, tmp_path) for name in ("worker", "dashboard"))
    with start(dashboard_pod) as dashboard:
        # With no tables yet, it must be left running and get no requests.
        dashboard.wait_until(lambda: ask(dashboard_pod, dashboard_pod.probes["startup"]["path"])[0] == 200, 120)
        assert [ask(dashboard_pod, probe["path"])[0] for probe in dashboard_pod.probes.values()] == [200, 200, 503]
        with start(worker_pod) as worker:
            pass_probes(worker_pod, worker, 400)
            pass_probes(dashboard_pod, dashboard, 120)
            do_the_main_job(settings, worker, dashboard_pod, 0)

            annotations = worker_pod.metadata["annotations"]
            assert annotations["prometheus.io/port"] == str(Pod("base", "worker").port["containerPort"])
            assert "eci_intervals_total 1.0" in ask(worker_pod, annotations["prometheus.io/path"])[1]
            page = f"http://127.0.0.1:{dashboard_pod.port['containerPort']}/"
            for suffix in ("", ".default", ".default.svc", ".default.svc.cluster.local"):
                request = urllib.request.Request(page, headers={"Host": f"eci-dashboard{suffix}:8000"})
                with urllib.request.urlopen(request, timeout=30) as response:
                    assert response.status == 200
            assert worker.stop(worker_pod.spec["terminationGracePeriodSeconds"]) == 0


def test_a_worker_that_waits_for_kafka_is_not_ready_and_is_not_restarted(settings, tmp_path):
    pod = local_pod("worker", settings.model_copy(update={"brokers": f"127.0.0.1:{free_port()}"}), tmp_path)
    with Background(*pod.arguments, env=pod.environment_outside_a_container()) as worker:
        worker.wait_until(lambda: "Waiting for Kafka" in worker.log, 400)
        assert [ask(pod, probe["path"])[0] for probe in pod.probes.values()] == [200, 200, 503]
