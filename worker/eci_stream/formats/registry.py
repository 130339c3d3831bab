"""The reader for each schema id. A thread fetches them, so the event loop never waits for the registry."""

import logging
import subprocess
import threading
import time
from collections.abc import Set
from dataclasses import dataclass
from importlib import import_module
from typing import Final

from eci_stream.engine.checks import Refused
from eci_stream.engine.decode import SchemaPending
from eci_stream.formats.registry_client import NoSuchSchema, RegistryAway, fetch_schema, require_usable
from eci_stream.formats.schemas import Reader
from eci_stream.settings import Settings

log = logging.getLogger(__name__)

_MODULES: Final = {"AVRO": "avro", "PROTOBUF": "protobuf", "JSON": "json_schema"}
_RETRY_SECONDS: Final = 1
_UNKNOWN_SECONDS: Final = 5  # then the registry is asked again: the id may have been given out since
_WANTED_SECONDS: Final = 5  # whoever waits for a schema asks far more often
_SHOWN_CHARACTERS: Final = 300


@dataclass
class _Unknown:
    until: float | None = None  # counted from its first use, or a run of many such ids would never have them all


class Registry:
    def __init__(self, settings: Settings) -> None:
        require_usable(settings)
        self._settings = settings
        self._readers: dict[int, Reader] = {}
        self._unusable: dict[int, str] = {}
        self._unknown: dict[int, _Unknown] = {}
        self._wanted: dict[int, float] = {}  # when each was last asked for
        self._trouble: str | None = None
        self._lock = threading.Lock()
        self._is_fetching = False

    def require(self, ids: Set[int]) -> None:
        """Raises `SchemaPending` until `reader` has an answer for each."""
        if not (ids := ids - self._readers.keys()):
            return
        with self._lock:
            now = time.monotonic()
            self._unknown = {id_: one for id_, one in self._unknown.items() if one.until is None or one.until > now}
            if pending := ids - self._readers.keys() - self._unusable.keys() - self._unknown.keys():
                self._wanted |= dict.fromkeys(pending, now)
                if not self._is_fetching:
                    self._is_fetching = True
                    threading.Thread(target=self._fetch_wanted, name="registry", daemon=True).start()
                raise SchemaPending(min(pending), self._trouble)
            for id_ in ids & self._unknown.keys():
                self._unknown[id_].until = self._unknown[id_].until or now + _UNKNOWN_SECONDS

    def reader(self, schema_id: int) -> Reader:
        """After `require`. Raises `Refused`."""
        if (found := self._readers.get(schema_id)) is not None:
            return found
        if why := self._unusable.get(schema_id):
            raise Refused("bad_schema", f"The record's schema {schema_id} cannot be used ({why}); register another.")
        raise Refused(
            "unknown_schema",
            f"The registry has no schema {schema_id}, or lacks one that it refers to; "
            "check that the producer uses the same schema_registry_url.",
        )

    def _fetch_wanted(self) -> None:
        while True:
            with self._lock:
                since = time.monotonic() - _WANTED_SECONDS
                self._wanted = {id_: at for id_, at in self._wanted.items() if at > since}
                if (schema_id := next(iter(self._wanted), None)) is None:
                    self._is_fetching = False
                    return
            trouble = self._fetch(schema_id)
            with self._lock:
                self._trouble = trouble
                asked_at = self._wanted.pop(schema_id)
                if trouble:
                    self._wanted[schema_id] = asked_at  # last, so that it holds no other up
            if trouble:
                time.sleep(_RETRY_SECONDS)

    def _fetch(self, schema_id: int) -> str | None:
        """Returns what went wrong, if it must be tried again."""
        try:
            schema = fetch_schema(self._settings, schema_id)
            self._readers[schema_id] = import_module(f"{__package__}.{_MODULES[schema.kind]}").reader_for(schema)
            log.info("Read schema %d (%s) from the registry", schema_id, schema.kind)
        except NoSuchSchema:
            with self._lock:
                self._unknown[schema_id] = _Unknown()
        except RegistryAway as error:
            return str(error)
        except (OSError, ImportError, MemoryError, subprocess.SubprocessError) as error:
            return f"The schema came, but this machine cannot compile it ({error})."
        except Exception as error:  # each library has errors of its own for a schema that it cannot take
            self._unusable[schema_id] = f"{type(error).__name__}: {str(error)[:_SHOWN_CHARACTERS]!a}"
        return None


_shared: Final[dict[tuple[object, ...], Registry]] = {}


def registry_for(settings: Settings) -> Registry:
    """One for all partitions, and kept through rebalances."""
    key = tuple(value for name, value in settings if name.startswith("schema_registry_") and "password" not in name)
    if key not in _shared:
        _shared[key] = Registry(settings)
    return _shared[key]
