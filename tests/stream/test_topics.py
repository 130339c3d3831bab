import pytest
from kafka.admin import ConfigResource, ConfigResourceType

from eci_stream.errors import EciError
from eci_stream.kafka.topics import admin_client, ensure_topics
from tests.support.commands import eci


def create(settings, name, partitions=2, **configs):
    configs = {key.replace("_", "."): value for key, value in configs.items()}
    with admin_client(settings) as admin:
        admin.create_topics({name: {"num_partitions": partitions, "configs": configs}}, wait_for_metadata=True)


def test_missing_topics_are_created_to_match_the_existing_ones(settings):
    settings = settings.model_copy(update={"partitions": None})
    create(settings, settings.topics.labels, partitions=3)
    assert ensure_topics(settings) == ensure_topics(settings) == 3
    changelog = settings.topics.changelog
    with admin_client(settings) as admin:
        assert {len(topic["partitions"]) for topic in admin.describe_topics([*vars(settings.topics).values()])} == {3}
        configs = admin.describe_configs([ConfigResource(ConfigResourceType.TOPIC, changelog)])
    assert configs["topic"][changelog]["cleanup.policy"]["value"] == "compact"


@pytest.mark.parametrize(
    ("role", "made_with", "advice"),
    [
        ("intervals", {"partitions": 3}, "Set it to 3"),
        ("changelog", {"cleanup_policy": "compact,delete"}, "Set it to compact"),
        ("rerouted", {"cleanup_policy": "compact"}, "Set it to delete"),
        ("intervals", {"max_message_bytes": "100000"}, "Raise it"),
    ],
)
def test_a_mismatched_topic_is_refused_with_what_to_change(settings, role, made_with, advice):
    name = getattr(settings.topics, role)
    create(settings, name, **made_with)
    with pytest.raises(EciError, match=f"{name}.*{advice}"):
        ensure_topics(settings)


@pytest.mark.parametrize(("setting", "theirs", "ours"), [(None, (3, 5), 4), (None, (6, 6), 6), (2, (3, 3), 2)])
def test_the_inputs_keep_their_counts_and_settings(settings, setting, theirs, ours):
    settings = settings.model_copy(update={"partitions": setting})
    inputs = (settings.topics.forecasts, settings.topics.labels)
    for name, count in zip(inputs, theirs, strict=True):
        create(settings, name, count, cleanup_policy="compact", max_message_bytes="10000")
    assert ensure_topics(settings) == ensure_topics(settings) == ours
    with admin_client(settings) as admin:
        counts = {
            one["name"]: len(one["partitions"]) for one in admin.describe_topics([*vars(settings.topics).values()])
        }
    assert tuple(map(counts.pop, inputs)) == theirs
    assert set(counts.values()) == {ours}


def test_the_worker_refuses_unequal_counts_of_its_own_topics_in_a_sentence(settings):
    create(settings, settings.topics.intervals, partitions=2)
    create(settings, settings.topics.outcomes, partitions=3)
    result = eci("worker", settings=settings, check=False)
    assert (result.returncode, "Traceback" in result.stderr) == (1, False)
    assert f"{settings.topics.intervals} has 2, {settings.topics.outcomes} has 3" in result.stderr
