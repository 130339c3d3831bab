"""Intervals and outcomes in Avro or Protobuf. The schemas ship with the package, so reading them needs no registry."""

import subprocess
from collections.abc import Callable
from functools import cache, lru_cache
from importlib import import_module
from pathlib import Path
from typing import Any, Final, Literal, NamedTuple, TypeAlias, get_args

import msgspec
import orjson

from eci_stream.engine.published import VERSION, Interval, LabelKind, LabelOutcome, Outcome
from eci_stream.engine.times import format_time, parse_time
from eci_stream.errors import EciError
from eci_stream.formats.schemas import HEADER_BYTES, Reader, Schema

Role: TypeAlias = Literal["interval", "outcome"]
Encoder: TypeAlias = Callable[[Any], bytes]

TIMES: Final = ("time", "issued_at", "observed_at")

_SUFFIXES: Final = {"avro": "avsc", "protobuf": "proto"}
_ID_IN_AVRO: Final = b"\x40"  # a length of 32
_ID_IN_PROTOBUF: Final = b"\x12\x20"  # field 2, with that length
_PACKAGE: Final = Path(__file__).parents[1]
_instant_of: Final = lru_cache(maxsize=20_000)(parse_time)


class _Codec(NamedTuple):
    read: Reader
    write: Callable[[dict[str, Any]], bytes]


def schema_of(role: Role, format_: str) -> Schema:
    name = f"schemas/{role}.{_SUFFIXES[format_]}"
    path = next(path for folder in (_PACKAGE, _PACKAGE.parents[1]) if (path := folder / name).exists())  # or a checkout
    return Schema(format_.upper(), path.read_text(encoding="utf-8"), {})


def encoder_for(role: Role, format_: str, schema_id: int) -> Encoder:
    header, write = schema_id.to_bytes(HEADER_BYTES), _codec(role, format_).write

    def encode(event: Interval | Outcome | LabelOutcome) -> bytes:
        fields = msgspec.to_builtins(event)
        for name in TIMES:
            if fields.get(name) is not None:
                fields[name] = _instant_of(fields[name])
        if "extra" in fields:
            fields["extra"] = orjson.dumps(fields["extra"]).decode()
        return header + write(fields)

    return encode


def in_json(value: bytes, expected: Role) -> bytes:
    """An interval or an outcome as `output_format = "json"` has it. `expected` only words the error.

    Raises ValueError for a record that the worker cannot have written.
    """
    if value[0:1] != b"\0":
        return value
    data = value[HEADER_BYTES:]
    role, format_ = _written_as(data)
    read = _codec(role, format_).read
    try:
        fields = read(data)
        if fields["v"] > VERSION:
            return orjson.dumps({name: fields.get(name) for name in ("v", "id", "kind", "series")})  # for a refusal
        if "horizon" not in fields:
            fields["horizon"] = fields["horizon_name"] or fields["horizon_number"]
        for name in TIMES:
            if fields.get(name) is not None:
                fields[name] = format_time(parse_time(int(fields[name])))
        fields["quantiles"] = fields["quantiles"] or None
        fields["extra"] = orjson.loads(fields["extra"]) if fields.get("extra") else None
        kind = Interval if role == "interval" else LabelOutcome if fields["kind"] in get_args(LabelKind) else Outcome
        return msgspec.json.encode(msgspec.convert(fields, kind))
    except Exception as error:  # each library has errors of its own for bytes that it cannot take
        raise ValueError(f"it is no {expected} ({type(error).__name__})") from None


def _written_as(data: bytes) -> tuple[Role, str]:
    """After `v` comes an interval's id, which is longer than any outcome's kind."""
    if data.startswith(b"\0"):  # Protobuf's message index. Avro starts with `v`, which is never 0
        return "interval" if data[3:5] == _ID_IN_PROTOBUF else "outcome", "protobuf"
    return "interval" if data[1:2] == _ID_IN_AVRO else "outcome", "avro"


@cache
def _codec(role: Role, format_: str) -> _Codec:
    """Its errors are no ValueError, since the audit would set a good record aside for one."""
    try:
        return _Codec(*import_module(f"{__package__}.{format_}").codec_for(schema_of(role, format_)))
    except ImportError:
        raise EciError(
            f"An {role} in {format_.title()} needs the `registry` extra. "
            "Install eci-stream[registry]; in a checkout, run: pip install '.[registry]'"
        ) from None
    except (OSError, ValueError, subprocess.SubprocessError) as error:
        raise EciError(f"Cannot compile the schema of an {role} in {format_.title()}: {error}") from None
