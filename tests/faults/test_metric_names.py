"""The example alerts and the manual name the metrics that a worker really serves."""

import re
from pathlib import Path

import yaml
from prometheus_client.parser import text_string_to_metric_families

ROOT = Path(__file__).parents[2]


def test_the_alerts_and_the_manual_name_what_is_served(deployment):
    deployment.start()
    (worker,) = deployment.workers
    deployment.wait_until(lambda: worker.metric("eci_rejected_events_total"))
    samples = [s for family in text_string_to_metric_families(worker.get("/metrics")[1]) for s in family.samples]
    labels = {sample.name: {"job", "instance", *sample.labels} for sample in samples}

    (group,) = yaml.safe_load((ROOT / "examples" / "alerts.yml").read_text())["groups"]
    assert group["rules"]
    for rule in group["rules"]:
        named = set(re.findall(r"\beci_\w+", rule["expr"]))
        assert named <= labels.keys(), rule["alert"]
        used = re.findall(r"\w+", " ".join(re.findall(r"by \((.*?)\)", rule["expr"])))
        used += re.findall(r"\$labels\.(\w+)", rule["annotations"]["summary"])
        assert all(set(used) <= labels[name] for name in named), rule["alert"]

    served = {re.sub("_(bucket|count|sum)$", "", name) for name in labels if re.fullmatch(r"eci_.*(?<!_created)", name)}
    assert set(re.findall(r"`(eci_\w+)`", (ROOT / "docs" / "operations.md").read_text(encoding="utf-8"))) == served
    assert not {value for sample in samples for value in sample.labels.values()} & set(deployment.load.history.names)
