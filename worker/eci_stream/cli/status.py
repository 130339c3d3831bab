"""`eci status`."""

from collections.abc import Iterator
from datetime import UTC
from typing import TYPE_CHECKING, Any

import click

from eci_stream.cli.options import config_option, database_option, json_option, kafka_options, settings_from
from eci_stream.cli.printable import printable

if TYPE_CHECKING:
    from eci_stream.kafka.groups import Group
    from eci_stream.stream.survey import Survey
    from eci_stream.stream.survey_topics import Rejections

_COLOURS = {"warming": None, "revised": "yellow"}  # the other states are red
_UNITS = (("days", 86_400), ("h", 3600), ("min", 60))
_WIDEST_NAME = 40


@click.command("status")
@json_option
@click.option("--check", is_flag=True, help="Exit with 1 if a series is not ok, no worker runs, or one is far behind.")
@database_option
@kafka_options
@config_option
def command(as_json: bool, check: bool, **flags: Any) -> None:
    """Show the workers, their lag, recent rejections, and every series that is not ok. It needs no database."""
    import orjson

    from eci_stream.stream.survey import take_survey

    survey = take_survey(settings_from(flags))
    if as_json:
        click.echo(orjson.dumps({"ok": survey.ok, **vars(survey)}, option=orjson.OPT_INDENT_2 | orjson.OPT_UTC_Z))
    else:
        click.echo("\n".join(_lines(survey)))
    if not survey.complete or (check and not survey.ok):
        raise click.exceptions.Exit(1)


def _lines(survey: "Survey") -> Iterator[str]:
    """The summary comes last, where a long list of series leaves it in sight."""
    width = min(max((len(printable(one.series)) for one in survey.series), default=0), _WIDEST_NAME)
    for one in survey.series:
        state = click.style(f"{printable(one.state):8}", fg=_COLOURS.get(one.state, "red"))
        since = f"{one.since.astimezone(UTC):%Y-%m-%d %H:%M}Z"
        yield f"{state}  {printable(one.series):{width}}  since {since}  {printable(one.detail)}"
    if survey.series:
        yield ""
    if survey.stream:
        yield f"Stream    {_group(survey.stream, 'worker')}"
        yield f"Audit     {_group(survey.audit, 'writer') if survey.audit else 'not in use'}"
    if survey.webhook:
        yield f"Webhook   {_group(survey.webhook, 'sender')}"
    if survey.rejections:
        yield from _rejections(survey.rejections)
    counts = ", ".join(f"{count:,} {printable(state)}" for state, count in survey.states.items() if count)
    yield f"Series    {counts or ('none yet' if survey.complete else 'unknown')}"
    yield ""
    yield from (click.style(printable(problem), fg="red") for problem in survey.problems)
    if survey.series:
        yield f"{len(survey.series):,} series {'is' if len(survey.series) == 1 else 'are'} not ok."
    if survey.ok:
        yield "All is well."


def _group(group: "Group", role: str) -> str:
    count, hosts = len(group.members), ", ".join(sorted({member.host for member in group.members}))
    members = f"{count} {role}{'s' * (count > 1)} on {printable(hosts)}" if count else f"no {role}"
    return f"{members}; " + (f"lag {group.lag:,}, the oldest {_age(group.lag_seconds)} old" if group.lag else "no lag")


def _age(seconds: float) -> str:
    unit, size = next(((unit, size) for unit, size in _UNITS if seconds >= 2 * size), ("s", 1))
    return f"{seconds / size:,.0f} {unit}"


def _rejections(rejections: "Rejections") -> Iterator[str]:
    count = f"{'' if rejections.complete else 'at least '}{rejections.count:,}" if rejections.count else "none"
    yield f"Rejected  {count} in the last {rejections.hours} hours"
    for one in rejections.reasons:
        yield printable(f"          {one.count:,} {one.reason}. The latest: {one.latest_message}")
