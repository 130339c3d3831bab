"""What a real worker publishes fits the schemas, with no field left out of them."""

from jsonschema import Draft7Validator

from eci_stream.kafka.topics import ensure_topics
from tests.support.commands import Worker
from tests.support.topics import read_topic, send

DAY = 86_400_000


def closed(schema):
    """The schema, refusing fields that it does not list."""
    if not isinstance(schema, dict):
        return schema
    extra = {"additionalProperties": False} if schema.get("type") == "object" else {}
    return {key: closed(value) for key, value in schema.items()} | extra


def test_every_kind_of_published_event(settings, schemas):
    def event(day, value, at_field, at, **more):
        return {"series": "a", "time": day * DAY, "value": value, at_field: at, **more}

    forecasts = [event(day, 0, "issued_at", day * DAY - 1, horizon=h) for day in range(80) for h in (None, 1, "d")]
    labels = [event(day, day % 7 * (-1) ** day * day, "observed_at", day * DAY) for day in range(1, 80)]
    labels += [event(79, 0.5, "observed_at", 80 * DAY), event(0, 0.5, "observed_at", 81 * DAY)]
    topics = settings.topics
    ensure_topics(settings)
    send(settings, topics.forecasts, [*forecasts, *schemas["forecast"]["examples"]])
    send(settings, topics.labels, [*labels, *schemas["label"]["examples"], None, b"\xff", [{"series": "a"}]])

    def published():
        outcomes, rejected = read_topic(settings, topics.outcomes), read_topic(settings, topics.rejected)
        return len(outcomes) >= 244 and len(rejected) == 3

    with Worker(settings, "--only", "stream", "--level", "0.5", "--level", "0.9") as worker:
        worker.wait_until(published, 180)
    intervals, outcomes, rejected = (
        read_topic(settings, t) for t in (topics.intervals, topics.outcomes, topics.rejected)
    )

    assert len(intervals) == 242
    assert {interval["status"] for interval in intervals} == {"warming", "calibrated"}
    assert {outcome["kind"] for outcome in outcomes} == {"settled", "unlabelled", "revision", "late_label"}
    assert {bounds["missed"] for o in outcomes for bounds in o.get("intervals", ())} == {None, "below", "above"}
    for name, events in {"interval": intervals, "outcome": outcomes, "rejected": rejected}.items():
        validator = Draft7Validator(closed(schemas[name]))
        for published_event in events:
            validator.validate(published_event)
