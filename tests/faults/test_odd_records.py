"""Whatever a broker accepts is processed if its value is valid, and otherwise rejected with a reason."""

import json
import re
from pathlib import Path

from eci_stream.kafka.topics import ensure_topics
from tests.faults.batches import CODECS, batch, produce
from tests.stream.running import forecast
from tests.support.topics import read_topic

LATIN_1 = [("clé".encode("latin-1"), b"1")]


def event(hour, **changes):
    return json.dumps(forecast(hour) | changes).encode()


def test_odd_headers_and_missing_timestamps(settings, deploy):
    deployment = deploy(settings, partitions=1)
    settings, topics = deployment.settings, deployment.topics
    ensure_topics(settings)
    batches = [batch([event(hour)], codec, headers=LATIN_1) for hour, codec in enumerate(CODECS)]
    undated = [{name: value for name, value in forecast(hour).items() if name != "issued_at"} for hour in range(20, 30)]
    batches += [batch([event(10)], timestamp=-1), batch([json.dumps(undated).encode()], timestamp=-1)]
    produce(settings, topics.forecasts, batches)
    produce(settings, topics.outcomes, [batch([b"junk"], codec, headers=LATIN_1) for codec in ("none", "zstd")])

    deployment.add_worker()
    deployment.wait_until(lambda: deployment.stored() == 12)
    assert len(read_topic(settings, topics.intervals)) == len(CODECS) + 1
    reasons = deployment.sql("SELECT reason, count(*) FROM eci.rejected GROUP BY 1")
    assert dict(reasons) == {"missing_field": 10, "unreadable_audit_record": 2}


def test_a_backlog_that_unpacks_to_gigabytes(settings, deploy):
    deployment = deploy(settings, partitions=1)
    settings, topics = deployment.settings, deployment.topics
    ensure_topics(settings)
    huge = batch([bytes(200_000_000)], "zstd")
    mixed = batch([event(1), bytes(20_000_000), event(2)], "gzip")
    produce(settings, topics.forecasts, [batch([event(0)]), *[huge] * 12, mixed, batch([event(3)])])
    produce(settings, topics.journal, [huge] * 6)

    worker = deployment.add_worker()
    deployment.wait_until(lambda: deployment.stored() == 19 and deployment.count(topics.intervals) == 4)
    sizes = [re.search(r"has (\d+) bytes", one["message"])[1] for one in read_topic(settings, topics.rejected)]
    assert sizes == ["200000000"] * 12 + ["20000000"]
    peak_kb = re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{worker.pid}/status").read_text())[1]
    assert int(peak_kb) < 1_000_000
