"""The README's examples run, and every page's commands and links are real."""

import json
import math
import re
import shlex
from pathlib import Path

import click
import jsonschema
import pytest

from eci_stream.cli import main
from eci_stream.engine.core import Engine
from eci_stream.engine.decode import Decoder
from eci_stream.engine.events import FORECAST
from eci_stream.engine.policy import Policy
from eci_stream.engine.times import parse_time
from tests.stream.running import query
from tests.support.commands import Worker, eci

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md"]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    spoken = (re.split(r" [&|>]", line)[0] for line in lines if line.startswith("eci "))
    return [shlex.split(line, comments=True)[1:] for line in spoken]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_commands_have_their_flags(page):
    links = re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text(encoding="utf-8"))
    for path, anchor in links:
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
    for name, *arguments in commands(page):
        command = main.get_command(click.Context(main), name)
        if isinstance(command, click.Group):
            command = command.commands[arguments[0]]
        known = {flag for parameter in command.params for flag in parameter.opts}
        assert {word.partition("=")[0] for word in arguments if word.startswith("--")} <= known


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT).as_posix()})" not in readme] == []


def test_the_readme_s_forecast_gives_its_interval_but_for_what_was_learned():
    forecast, shown = map(json.loads, blocks(PAGES[0], "json"))
    jsonschema.validate(shown, json.loads((ROOT / "schemas" / "interval.schema.json").read_text()))
    event = Decoder(FORECAST, Policy().limits).event(forecast, parse_time(shown["issued_at"]))
    (interval,) = Engine(Policy()).apply([event]).intervals
    assert interval | {name: shown[name] for name in ("status", "labels_seen", "intervals")} == shown


def test_the_readme_s_commands_run(settings, tmp_path):
    """`eci demo` has tests of its own."""
    rows = (
        f"{parse_time('2026-01-01T00:00Z') + hour * 3_600_000},100,{100 + math.sin(hour**2)}" for hour in range(600)
    )
    (tmp_path / "feed.csv").write_text("\n".join(["time,forecast,actual", *rows]))
    shown = {name: arguments for name, *arguments in commands(PAGES[0])}
    assert set(shown) == {"replay", "compare", "demo", "worker", "feed", "audit", "tail", "status"}

    def run(name, *more):
        return eci(name, *shown[name], *more, settings=settings, cwd=tmp_path).stdout

    with Worker(settings, *shown["worker"]) as worker:
        for name in ("replay", "compare", "feed"):
            run(name)
        worker.wait_until(lambda: query(settings, "select count(*) from eci.outcomes") == [(600,)], 120)
        assert "green" in run("audit")
        assert "1 worker" in run("status")
        assert "2026-01-01" in run("tail", "--from-start", "--count", 1)
    assert len((tmp_path / "intervals.csv").read_text().splitlines()) == 601
    assert (tmp_path / "methods.png").read_bytes().startswith(b"\x89PNG")
