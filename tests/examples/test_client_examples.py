import re
import select
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

from eci_stream import Publisher
from eci_stream.kafka.topics import ensure_topics
from eci_stream.local.environment import environment_for
from tests.support.commands import Worker

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


def test_the_examples_run_against_a_worker(settings, tmp_path):
    options = {"env": environment_for(settings, tmp_path), "cwd": tmp_path, "text": True, "stdout": subprocess.PIPE}

    def run(name):
        return subprocess.run([sys.executable, EXAMPLES / name], check=True, timeout=240, **options).stdout.splitlines()

    ensure_topics(settings)
    with Worker(settings, "--only", "stream"):
        assert run("warm_start.py")[-1].startswith("calibrated after 300 labels")

        lines = [line.split() for line in run("forecaster.py")]
        assert (len(lines), lines[0][1], lines[-1][1]) == (48, "warming", "calibrated")
        assert float(lines[-1][3]) < float(lines[-1][4])

        command = [sys.executable, EXAMPLES / "alert_on_miss.py", "example/price"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, **options) as alerts:
            try:
                assert "Watching" in alerts.stderr.readline()
                time = datetime.now(UTC).replace(minute=0, second=0, microsecond=0) + timedelta(hours=2)
                with Publisher(brokers=settings.brokers, app=settings.app) as publisher:
                    for at, actual in ((time, 80), (time + timedelta(hours=1), 9000)):
                        publisher.forecast("example/price", at, 80, issued_at=at - timedelta(hours=1))
                        publisher.label("example/price", at, actual, observed_at=at)
                assert select.select([alerts.stdout], [], [], 120)[0], "No alert came."
                alert = alerts.stdout.readline()
            finally:
                alerts.kill()
        assert alert.startswith(f"ALERT example/price at {at:%Y-%m-%dT%H:%M:%SZ}: 9000.0 is above its 90% band")


def test_the_manual_s_python_runs_against_a_worker(settings, tmp_path):
    (code,) = re.findall(r"```python\n(.*?)```", (EXAMPLES.parent / "docs/events.md").read_text(), re.S)
    ensure_topics(settings)
    with Worker(settings, "--only", "stream"):
        options = {"env": environment_for(settings, tmp_path), "cwd": tmp_path, "text": True, "timeout": 240}
        printed = subprocess.check_output([sys.executable, "-c", code], **options)
    assert printed == "[{'level': 0.9, 'lower': None, 'upper': None}]\n"
