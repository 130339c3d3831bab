"""The page is built as a tree, so no text can become markup."""

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import Final, TypeAlias
from xml.etree.ElementTree import Element

from eci_stream.cli.printable import printable
from eci_stream.cli.table import Column, Fields

Content: TypeAlias = "Element | str | Iterable[Content] | None"

_ROOMY_COLUMNS: Final = 11


def tag(name: str, /, *contents: Content, **attributes: str | float) -> Element:
    """`name` may have classes, as in `p.note`. An attribute's underscores become dashes."""
    name, *classes = name.split(".")
    element = Element(name, {"class": " ".join(classes)} if classes else {})
    for key, value in attributes.items():
        element.set(key.replace("_", "-"), value if isinstance(value, str) else f"{round(value, 1):g}")
    _fill(element, contents)
    return element


def _fill(element: Element, content: Content) -> None:
    if isinstance(content, Element):
        element.append(content)
    elif isinstance(content, str) and len(element):
        element[-1].tail = (element[-1].tail or "") + printable(content)
    elif isinstance(content, str):
        element.text = (element.text or "") + printable(content)
    else:
        for part in content or ():
            _fill(element, part)


def table(rows: Sequence[Fields], columns: Sequence[Column]) -> Element:
    """Of the same columns as a terminal's."""

    def cell(column: Column, row: Fields) -> Element:
        colour = column.colour(row)
        return tag("td" + ".text" * column.left + (f".light.{colour}" if colour else ""), column.cell(row))

    titles = (tag("th" + ".text" * c.left, c.title.replace("-\n", "").replace("\n", " ")) for c in columns)
    body = (tag("tr", (cell(column, row) for column in columns)) for row in rows)
    return tag(
        "table" + ".dense" * (len(columns) > _ROOMY_COLUMNS), tag("thead", tag("tr", titles)), tag("tbody", body)
    )


def text_column(field: str, title: str | None = None) -> Column:
    def cell(row: Fields) -> str:
        value = row[field]
        return "-" if value is None else when(value) if isinstance(value, datetime) else str(value)

    return Column(title or field.replace("_", " "), cell, left=True)


def facts(pairs: Iterable[tuple[str, Content]]) -> Element:
    return tag("dl", (tag("div", tag("dt", name), tag("dd", value)) for name, value in pairs))


def note(*contents: Content) -> Element:
    return tag("p.note", contents)


def when(moment: datetime) -> str:
    return f"{moment.astimezone(UTC):%Y-%m-%d %H:%M}"


def percent(level: float) -> str:
    return f"{level * 100:g}%"
