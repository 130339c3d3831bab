"""Registers the schemas of `output_format`, once per process."""

from typing import Final

from eci_stream.formats.published import Encoder, Role, encoder_for, schema_of
from eci_stream.formats.registry_client import register
from eci_stream.settings import Settings

_registered: Final[dict[tuple[str | None, str, str], Encoder]] = {}


def output_encoders(settings: Settings) -> dict[str, Encoder]:
    """By topic, and none for JSON. The first call waits for the registry, and may raise `RegistryAway`."""
    format_, topics = settings.output_format, settings.topics
    roles: dict[str, Role] = {} if format_ == "json" else {topics.intervals: "interval", topics.outcomes: "outcome"}
    encoders = {}
    for topic, role in roles.items():
        if (key := (settings.schema_registry_url, topic, format_)) not in _registered:
            schema_id = register(settings, f"{topic}-value", schema_of(role, format_))
            _registered[key] = encoder_for(role, format_, schema_id)
        encoders[topic] = _registered[key]
    return encoders
