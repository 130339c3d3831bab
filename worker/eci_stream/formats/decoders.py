"""The decoder that the settings ask for."""

from datetime import tzinfo

from eci_stream.engine.decode import Decoder
from eci_stream.engine.events import FORECAST
from eci_stream.engine.policy import Limits
from eci_stream.formats.mapped import MappedDecoder
from eci_stream.settings import Settings
from eci_stream.zones import zone_named


def decoder_for(settings: Settings, kind: int, limits: Limits, zone: tzinfo | None = None) -> Decoder:
    """`zone` replaces those of the settings."""
    mapping = settings.input.forecasts if kind == FORECAST else settings.input.labels
    zone = zone or (zone_named(mapping.tz) if mapping and mapping.tz else settings.zone())
    return Decoder(kind, limits, zone) if mapping is None else MappedDecoder(kind, limits, zone, mapping)
