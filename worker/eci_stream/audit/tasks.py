"""Asyncio helpers that keep the writer stoppable whatever a server does."""

import asyncio
import threading
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import Future
from functools import partial
from typing import Any, TypeVar

T = TypeVar("T")

_CLOSING_SECONDS = 2
_WATCH_SECONDS = 10  # how long the thread that waits for a stop may outlive the work


async def in_thread(call: Callable[[], T]) -> T:
    """Like `asyncio.to_thread`, but a call that hangs on a silent server holds up neither the loop's end nor exit."""
    future: Future[T] = Future()
    future.set_running_or_notify_cancel()

    def work() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, name="eci-audit-io", daemon=True).start()
    return await asyncio.wrap_future(future)


async def until(stop: threading.Event, work: Coroutine[Any, Any, None]) -> None:
    """Run `work` until it ends, or cancel it once `stop` is set."""
    task = asyncio.create_task(work)
    while not (task.done() or stop.is_set()):
        stopping = asyncio.create_task(in_thread(partial(stop.wait, _WATCH_SECONDS)))
        await asyncio.wait([task, stopping], return_when=asyncio.FIRST_COMPLETED)
        stopping.cancel()
    if stop.is_set():
        await cancel([task])
    else:
        task.result()


async def cancel(tasks: list[asyncio.Task[Any]]) -> None:
    """Cancel again and again if need be: `wait_for` can swallow a cancellation."""
    while running := [task for task in tasks if task.cancel()]:
        await asyncio.wait(running, timeout=_CLOSING_SECONDS)
    await asyncio.gather(*tasks, return_exceptions=True)


async def briefly(closing: Awaitable[object]) -> None:
    """Close politely if the server answers, and go on if it does not."""
    task = asyncio.ensure_future(closing)
    task.add_done_callback(lambda done: done.cancelled() or done.exception())  # or asyncio would log it
    try:
        await asyncio.wait([task], timeout=_CLOSING_SECONDS)
    finally:
        task.cancel()
