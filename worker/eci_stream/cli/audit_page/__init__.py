"""`eci audit --html`: one file to hand to an auditor."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Final

import click

from eci_stream.audit.chain import is_chained
from eci_stream.audit.database import snapshot
from eci_stream.audit.dossier import gather
from eci_stream.audit.selection import Selection
from eci_stream.cli.audit_page.page import render
from eci_stream.cli.audit_report import judge
from eci_stream.cli.audit_table import tally_lights
from eci_stream.cli.printable import printable
from eci_stream.cli.verify import describe_verdict
from eci_stream.errors import InputError

_NOT_UPGRADED: Final = (
    "No writer of this release has run on the database, so it has no hash chain and only its rows are sealed. "
    "If an older writer's retention removes any, `eci verify --against` will fail. Upgrade, and write the report again."
)


def write_page(database_url: str, selection: Selection, path: Path, *, tolerance: float, check: bool) -> None:
    with _replacing(path) as draft, snapshot(database_url) as connection:
        dossier = gather(connection, selection, tolerance)
        draft.write_bytes(render(dossier).encode())
        if not is_chained(connection):
            click.echo(_NOT_UPGRADED, err=True)
    click.echo(f"Wrote {printable(str(path))}: {tally_lights([each.line for each in dossier.report])}")
    click.echo("\n".join(map(printable, describe_verdict(dossier.verdict))))
    click.echo(f"The report's fingerprint is {dossier.seal.fingerprint}.")
    judge(dossier.report, selection, check=check, to_stderr=False)
    if dossier.verdict.problems:
        raise click.exceptions.Exit(1)


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """An unwritable place shows before the long work, and a failure leaves an earlier report whole."""
    if str(path) == "-" or (path.exists() and not path.is_file()):
        raise InputError(f"--html needs the name of a file, such as report.html, not {printable(str(path))}.")
    target = path.resolve()
    try:
        with TemporaryDirectory(prefix=".eci-", dir=target.parent) as directory:
            yield (draft := Path(directory, "report.html"))
            draft.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {printable(str(path))}: {error.strerror}.") from None
