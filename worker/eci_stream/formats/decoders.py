"""The decoder that the settings ask for."""

import time
from collections.abc import Sequence
from datetime import tzinfo
from typing import Final

from eci_stream.engine.decode import Decoder, SchemaPending
from eci_stream.engine.events import FORECAST
from eci_stream.engine.policy import Limits
from eci_stream.errors import EciError
from eci_stream.formats.framed import FramedDecoder
from eci_stream.formats.mapped import MappedDecoder
from eci_stream.formats.registry import registry_for
from eci_stream.settings import Settings
from eci_stream.zones import zone_named

_POLL_SECONDS: Final = 0.01


def decoder_for(settings: Settings, kind: int, limits: Limits, zone: tzinfo | None = None) -> Decoder:
    """`zone` replaces those of the settings."""
    mapping = settings.input.forecasts if kind == FORECAST else settings.input.labels
    zone = zone or (zone_named(mapping.tz) if mapping and mapping.tz else settings.zone())
    if settings.schema_registry_url is not None:
        return FramedDecoder(kind, limits, zone, mapping, registry_for(settings))
    return Decoder(kind, limits, zone) if mapping is None else MappedDecoder(kind, limits, zone, mapping)


def wait_for_schemas(decoder: Decoder, raws: Sequence[bytes | None], keys: Sequence[bytes | None]) -> None:
    """For a command, which gives up where the worker would go on waiting."""
    while True:
        try:
            return decoder.require_schemas(raws, keys)
        except SchemaPending as pending:
            if pending.trouble:
                raise EciError(f"Cannot get {pending}") from None
            time.sleep(_POLL_SECONDS)
