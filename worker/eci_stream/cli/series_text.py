"""Series' summaries, for a terminal."""

import json
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

from eci_stream.cli.printable import printable
from eci_stream.cli.table import Column, count, format_table

Summary: TypeAlias = dict[str, Any]

_WAITING = {
    "waiting_forecasts": "Forecasts that wait for a label",
    "waiting_labels": "Labels that wait for a forecast",
    "held_labels": "Labels that wait for corrections",
}


def list_series(summaries: Mapping[str, Summary | None]) -> list[str]:
    """A line for each. None stands for a series that has only its stored history left."""
    rows = [{"series": name, **(_cells(summary) if summary else _GONE)} for name, summary in summaries.items()]
    columns = [
        _text("series"),
        _text("method"),
        _text("state"),
        count("labels_seen", "labels\nseen"),
        count("waiting_forecasts", "forecasts\nwaiting"),
        count("waiting_labels", "labels\nwaiting"),
        _text("last_event_at", "last event"),
        *([_text("repairs", "repairs\nwaiting")] if any(row["repairs"] for row in rows) else []),
    ]
    return [line.rstrip() for line in format_table(rows, columns)]


_GONE = {"method": "-", "state": "history only", "last_event_at": "-", "repairs": ""} | dict.fromkeys(
    ("labels_seen", "waiting_forecasts", "waiting_labels"), 0
)


def _cells(summary: Summary) -> dict[str, Any]:
    horizons = summary["horizons"]
    return {
        "method": summary["settings"]["method"] if summary["settings"] else "-",
        "state": summary["state"] or "-",
        "labels_seen": max((horizon["labels_seen"] for horizon in horizons), default=0),
        "waiting_forecasts": summary["waiting_forecasts"]["count"],
        "waiting_labels": summary["waiting_labels"]["count"],
        "last_event_at": _to_the_second(summary["last_event_at"]),
        "repairs": ", ".join(repair["action"] for repair in summary["waiting_repairs"]),
    }


def describe_one(summary: Summary) -> list[str]:
    return [*map(printable, _facts(summary)), "", *_learned(summary["horizons"])]


def _facts(summary: Summary) -> Iterator[str]:
    yield f"Series {summary['series']}, on partition {summary['partition']}"
    yield f"State: {summary['state'] or 'not judged yet'}"
    yield f"Last event read: {_to_the_second(summary['last_event_at'])}"
    if label := summary["last_label"]:
        yield f"Last label: {label['value']:.7g} for {label['time']}"
    if settings := summary["settings"]:
        shown = {name: value for name, value in settings.items() if value not in (None, []) and value is not False}
        yield f"Settings: {_assignments(shown | {'label_wait_days': summary['label_wait_days']})}"
    if coming := summary["next_settings"]:
        changes = {name: value for name, value in coming.items() if settings.get(name) != value}
        yield f"From its next event: {_assignments(changes or {'method': coming['method']})}"
    for field, title in _WAITING.items():
        span = summary[field]
        if span["count"]:
            times = " to ".join(dict.fromkeys((span["first_time"], span["last_time"])))
            yield f"{title}: {span['count']:,}, for {times}"
        elif field != "held_labels":
            yield f"{title}: none"
    for repair in summary["waiting_repairs"]:
        asked = f"asked for by {repair['asked_by']} at {_to_the_second(repair['asked_at'])}"
        yield f"Waiting for a worker: {repair['action']}, {asked}"


def _learned(horizons: list[dict[str, Any]]) -> list[str]:
    if not horizons:
        return ["No forecast of it has been accepted, so it has learned nothing."]
    columns = [
        Column("horizon", lambda row: row["horizon"] or "-", left=True),
        _text("status"),
        count("labels_seen", "labels seen"),
        Column("what it would give now", lambda row: _example(row["example"]), left=True),
    ]
    return [line.rstrip() for line in format_table(horizons, columns)]


def _example(example: dict[str, Any] | None) -> str:
    if example is None:
        return "-"
    bands = [
        f"{band['level'] * 100:g}% [{_end(band['lower'], '-inf')}, {_end(band['upper'], 'inf')}]"
        for band in example["intervals"]
    ]
    return f"{'  '.join(bands)} for a forecast of {example['forecast']:.7g}"


def _end(value: float | None, unbounded: str) -> str:
    return unbounded if value is None else f"{value:.7g}"


def _assignments(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {json.dumps(value)}" for name, value in settings.items())


def _to_the_second(time: str) -> str:
    return time[:19] + "Z"


def _text(field: str, title: str | None = None) -> Column:
    return Column(title or field, lambda row: row[field], left=True)
