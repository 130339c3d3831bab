"""Follows a dotted path into a record, or says where it ends and what is there."""

from typing import Any

from eci_stream.formats.envelopes import PAYLOAD, Envelope
from eci_stream.formats.values import describe, field_names, quoted
from eci_stream.settings.mapping import FieldPath


class Absent(Exception):
    """The path leads nowhere. Its text is put together only if somebody reads it."""

    def __init__(self, walked: tuple[str, ...], found: Any, step: str) -> None:
        self.walked, self.found, self.step = walked, found, step

    def __str__(self) -> str:
        place = ".".join(self.walked) or "the record"
        if isinstance(self.found, dict):
            return f"{place} has no {quoted(self.step)}. It has {field_names(self.found)}"
        return f"{place} is {describe(self.found)}"


def steps_in(body: Any, path: FieldPath) -> tuple[str, ...]:
    """One mapping serves a connector with an envelope and without, so `payload.` is added or dropped as needed."""
    steps = path.steps
    if steps[:1] != (PAYLOAD,):
        return (PAYLOAD, *steps) if type(body) is Envelope else steps
    return steps[1:] if len(steps) > 1 and isinstance(body, dict) and PAYLOAD not in body else steps


def follow(body: Any, path: FieldPath) -> Any:
    """None for a null, or for what would be inside one. Raises `Absent`."""
    steps = steps_in(body, path)
    for place, step in enumerate(steps):
        if isinstance(body, dict) and step in body:
            body = body[step]
        elif type(body) is list and step.isdecimal() and int(step) < len(body):
            body = body[int(step)]
        elif body is None:
            return None
        else:
            raise Absent((*filter(None, [path.root]), *steps[:place]), body, step)
    return body
