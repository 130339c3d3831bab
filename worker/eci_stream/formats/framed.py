"""Decodes a topic whose records may be in Confluent's framing: a zero byte, a schema id, and then the data."""

from collections.abc import Iterable
from datetime import tzinfo
from itertools import chain
from operator import call, itemgetter
from typing import Any, Final

from eci_stream.engine.checks import Refused
from eci_stream.engine.decode import Decoder, too_large
from eci_stream.engine.events import FORECAST, Event
from eci_stream.engine.policy import Limits
from eci_stream.formats.mapped import LONGEST_KEY, MappedDecoder
from eci_stream.formats.registry import Registry
from eci_stream.formats.schemas import HEADER_BYTES, Framed
from eci_stream.settings.mapping import ForecastMapping, LabelMapping, Mapping

_SHOWN_CHARACTERS: Final = 200
_header_of: Final = itemgetter(slice(HEADER_BYTES))
_data_of: Final = itemgetter(slice(HEADER_BYTES, None))


def is_framed(raw: bytes) -> bool:
    """No JSON starts with a zero byte."""
    return len(raw) >= HEADER_BYTES and raw[0] == 0


class FramedDecoder(MappedDecoder):
    """With no mapping, plain JSON is held to our own format, and framed records are read by our field names."""

    def __init__(
        self, kind: int, limits: Limits, zone: tzinfo | None, mapping: Mapping | None, registry: Registry
    ) -> None:
        own_names = (ForecastMapping if kind == FORECAST else LabelMapping).model_validate({})
        super().__init__(kind, limits, zone, mapping or own_names)
        self._registry = registry
        self._plain = None if mapping else Decoder(kind, limits, zone)

    def require_schemas(self, raws: Iterable[bytes | None], keys: Iterable[bytes | None]) -> None:
        headers = set(map(_header_of, filter(None, chain(raws, keys if self.reads_key else ()))))
        self._registry.require({int.from_bytes(header) for header in headers if is_framed(header)})

    def parse(self, raw: bytes | None) -> Any:
        if raw is None or not is_framed(raw):
            return self._plain.parse(raw) if self._plain and raw is not None else super().parse(raw)
        if len(raw) > self._limits.record_bytes:
            raise too_large(len(raw), self._limits)
        body = self._unframed(raw, "record")
        if type(body) is list:
            self._check_count(body)
            return [Framed(one) if type(one) is dict else one for one in body]
        if not isinstance(body, dict):
            raise Refused("wrong_type", "The record's schema is of a single value; send a record with fields.")
        return Framed(body) if type(body) is dict else body

    def parse_all(self, raws: list[Any]) -> list[Any] | None:
        if None in raws or not self._reads_only_value or max(map(len, raws)) > self._limits.record_bytes:
            return None
        headers = list(map(_header_of, raws))
        if not all(map(is_framed, distinct := set(headers))):
            return super().parse_all(raws)
        try:
            readers = {header: self._registry.reader(int.from_bytes(header)) for header in distinct}
            bodies = list(map(call, map(readers.__getitem__, headers), map(_data_of, raws)))
        except Exception:  # `parse` will say why
            return None
        return [Framed(body) if type(body) is dict else body for body in bodies] if self._plain else bodies

    def event(self, body: Any, timestamp: int, origin: Any = None, key: bytes | None = None) -> Event:
        if self._plain and not isinstance(body, Framed):
            return self._plain.event(body, timestamp, origin)
        return super().event(body, timestamp, origin, key)

    def alike_records(self, raws: list[Any], timestamps: Iterable[int], origins: Iterable[Any]) -> list[Event] | None:
        if self._plain and not is_framed(raws[0] or b""):
            return self._plain.alike_records(raws, timestamps, origins)
        return super().alike_records(raws, timestamps, origins)

    def alike_events(self, bodies: list[Any], timestamps: Iterable[int], origins: Iterable[Any]) -> list[Event] | None:
        if self._plain and not all(issubclass(kind, Framed) for kind in set(map(type, bodies))):
            return self._plain.alike_events(bodies, timestamps, origins)
        return super().alike_events(bodies, timestamps, origins)

    def _key(self, raw: bytes) -> Any:
        return self._unframed(raw, "key") if is_framed(raw) and len(raw) <= LONGEST_KEY else super()._key(raw)

    def _unframed(self, raw: bytes, what: str) -> Any:
        schema_id = int.from_bytes(raw[:HEADER_BYTES])
        read = self._registry.reader(schema_id)
        try:
            return read(raw[HEADER_BYTES:])
        except RecursionError:
            raise self._too_deep() from None
        except Exception as error:  # each library has errors of its own for bytes that it cannot take
            why = f"{type(error).__name__}: {str(error)[:_SHOWN_CHARACTERS]!a}"
            raise Refused(
                "malformed_record", f"The {what} does not fit its schema {schema_id} ({why}); check its serializer."
            ) from None
