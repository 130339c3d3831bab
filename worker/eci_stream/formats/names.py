"""Catches two series whose fields join to one name, as a/b with c and a with b/c do."""

from functools import cache
from typing import Final

from eci_stream.engine.checks import Refused
from eci_stream.formats.values import quoted
from eci_stream.settings.mapping import FieldPath

_MOST_NAMES: Final = 200_000


class JoinedNames:
    """Escaping a separator would keep them apart, but the other topic may have the whole name in one field."""

    def __init__(self, template: tuple[FieldPath | str, ...]) -> None:
        self._places = [place for place, part in enumerate(template) if isinstance(part, FieldPath)]
        between = template[self._places[0] : self._places[-1]]
        self._separators = frozenset("".join(part for part in between if isinstance(part, str)))
        self._has_fields_that_touch = any(place + 1 in self._places for place in self._places)
        self._fields: dict[str, list[str]] = {}

    def check(self, pieces: tuple[str, ...]) -> None:
        """`pieces` is the template, filled in. The first fields to give a name keep it."""
        fields = [pieces[place] for place in self._places]
        if not self._has_fields_that_touch and self._separators.isdisjoint("".join(fields)):
            return  # no other fields can give this name
        if len(self._fields) >= _MOST_NAMES:
            self._fields.clear()
        if (first := self._fields.setdefault(name := "".join(pieces), fields)) != fields:
            raise Refused(
                "bad_name",
                f'"series" is {quoted(name)} both for {", ".join(map(quoted, fields))} and for '
                f"{', '.join(map(quoted, first))}; put a character that no field holds between them, "
                'as in series = "{a}|{b}".',
            )


@cache
def joined_names(kind: int, template: tuple[FieldPath | str, ...]) -> JoinedNames | None:
    """One for all of a topic's partitions, and None for a name of one field."""
    return JoinedNames(template) if sum(isinstance(part, FieldPath) for part in template) > 1 else None
