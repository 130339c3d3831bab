"""`eci demo`: a feed through local Kafka, the worker and Postgres."""

import contextlib
import json
import shlex
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from eci_stream.cli.file_options import file_options, file_options_from
from eci_stream.cli.options import calibration_options, config_option, json_option, settings_from
from eci_stream.cli.printable import printable
from eci_stream.files.options import FileOptions

if TYPE_CHECKING:
    from eci_stream.local.demo import Demo
    from eci_stream.local.feeds import Feed
    from eci_stream.local.result import Result


@click.command("demo")
@click.argument("file", type=Path, required=False)
@click.option("--live", is_flag=True, help="Keep feeding, and serve the dashboard until Ctrl-C.")
@click.option(
    "--port", metavar="PORT", type=click.IntRange(1, 65_535), help="The dashboard's port.  [default: a free one]"
)
@calibration_options
@file_options
@config_option
@json_option
def command(file: Path | None, live: bool, port: int | None, as_json: bool, **flags: Any) -> None:
    """Run FILE, or a simulated grid, through local Kafka, the worker and Postgres, and print the coverage.

    Everything it starts is stopped and deleted at the end.
    """
    from eci_stream.local.extra import require_extra
    from eci_stream.local.feeds import file_feed, simulated_feed
    from eci_stream.local.ports import free_port, require_free
    from eci_stream.local.signals import interruptible

    options = file_options_from(flags)
    if file is None and options != FileOptions():
        raise click.UsageError("The options for reading a file need a FILE.")
    if port and not live:
        raise click.UsageError("--port is the dashboard's, and needs --live.")
    if port:
        require_free(port, "The dashboard")
    require_extra()
    wanted = settings_from(flags)
    started = time.monotonic()

    def report(step: str) -> None:
        with contextlib.suppress(OSError):  # The terminal may have closed, and stopping must go on.
            click.echo(f"{time.monotonic() - started:4.0f} s  {step}", err=True)

    if file is None:
        feed = simulated_feed()
    else:
        from eci_stream.files.reader import read_events

        name = "standard input" if str(file) == "-" else file.name
        feed = file_feed(name, read_events(file, options.or_zone(wanted.tz)), live)
    report(f"The feed is {printable(feed.name)}")

    from eci_stream.backtest.driver import warnings_of
    from eci_stream.cli.summary import report_warnings
    from eci_stream.local.demo import running_demo
    from eci_stream.local.result import read_result

    with interruptible(), running_demo(wanted, report) as demo:
        demo.process_backlog(feed.backlog)
        result = read_result(demo.stack.database_url)
        # The worker's are only in its log, and lack the corrections that come later than it remembers.
        warnings = report_warnings(warnings_of(feed.backlog, demo.settings.policy()))
        if as_json:
            click.echo(json.dumps({"simulated": file is None, **result._asdict(), "warnings": warnings}))
        else:
            _print_result(feed, result)
        if live:
            _go_live(demo, feed, port or free_port())


def _go_live(demo: "Demo", feed: "Feed", port: int) -> None:
    from eci_stream.local.signals import Interrupted

    with contextlib.suppress(Interrupted):
        url = demo.serve_dashboard(port)
        click.echo(
            f"\nThe dashboard is at {url} and the feed goes on. Ctrl-C stops everything. In another shell:\n\n"
            f"  set -a; . {shlex.quote(str(demo.stack.write_env_file()))}; set +a; eci tail\n",
            err=True,
        )
        demo.feed_live(feed.live)
        click.echo("The file has ended. The dashboard stays up.", err=True)
        while True:
            demo.pause(1)


def _print_result(feed: "Feed", result: "Result") -> None:
    from eci_stream.backtest.rolling import rolling_tracks
    from eci_stream.cli.summary import format_coverage, format_leads, format_quantiles, format_unjudged

    lines = [f"\nCoverage of {printable(feed.name)}, read back from eci.coverage in Postgres:\n"]
    lines += format_coverage(result.coverage) if result.coverage else ()
    lines += format_unjudged(result.coverage, {event.series for event in feed.backlog})
    if feed.stories:
        width = max(map(len, feed.stories))
        lines += ["", *(f"{name:{width}}  {story}" for name, story in feed.stories.items())]
    lines += format_leads(result.coverage_by_lead, rolling_tracks(feed.backlog), result.coverage)
    click.echo("\n".join([*lines, *format_quantiles(result.quantiles)]))
    for row in result.rejected:
        click.echo(f"Rejected as {row['reason']}: {row['events']:,}. For example: {printable(row['example'])}")
    click.echo()
