"""A progress bar that appears on a terminal once work has taken a while, and never in a pipe."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from time import monotonic

_QUIET_SECONDS = 0.5


@contextmanager
def progress_bar(description: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Yields a function to call, now and then, with the amount done so far."""
    show_at = monotonic() + _QUIET_SECONDS
    update: Callable[[int], None] | None = None

    def start() -> Callable[[int], None]:
        from rich.console import Console
        from rich.progress import Progress

        bar = stack.enter_context(Progress(console=Console(stderr=True), transient=True, redirect_stdout=False))
        task = bar.add_task(description, total=total)
        return lambda done: bar.update(task, completed=done)

    def report(done: int) -> None:
        nonlocal update
        if update is None and monotonic() >= show_at and sys.stderr.isatty():
            update = start()
        if update:
            update(done)

    with ExitStack() as stack:
        yield report
