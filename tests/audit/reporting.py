"""Asks for the report, in the process or from the command as the read-only role."""

import csv
import io
import json

from click.testing import CliRunner

from eci_stream.audit.database import snapshot
from eci_stream.audit.overview import overview
from eci_stream.audit.report import build_report
from eci_stream.audit.selection import Selection
from eci_stream.cli import main
from tests.support.commands import eci


def assessments(filler, **selection):
    with snapshot(filler.url) as connection:
        return build_report(connection, Selection(filler.app, **selection))


def report(filler, **selection):
    return [assessment.line for assessment in assessments(filler, **selection)]


def listing(filler, remembered=None):
    with snapshot(filler.url) as connection:
        return list(overview(connection, filler.app, remembered))


def audit(filler, *args, **env):
    env["ECI_DATABASE_URL"] = f"{filler.url}?options=-c%20role%3Deci_reader"
    return eci("audit", *args, env=env, check=False)


def audit_json(filler, *args):
    return json.loads(audit(filler, "--json", *args).stdout)


def audit_csv(filler, *args):
    return list(csv.DictReader(io.StringIO(audit(filler, "--csv", *args).stdout)))


def run(url, *args, exits=0, role="eci_auditor"):
    """A command, in this process to save its start. `exits=None` takes any exit code."""
    env = {"ECI_DATABASE_URL": f"{url}?options=-c%20role%3D{role}"}
    result = CliRunner().invoke(main, list(map(str, args)), env=env, catch_exceptions=False)
    assert exits in (None, result.exit_code), result.output
    return result
