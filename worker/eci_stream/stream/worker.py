"""The worker process: the stream, the audit writer and the endpoints, until a signal stops them."""

import asyncio
import logging
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack
from typing import Final, Literal

from eci_stream.audit.status import AuditStatus
from eci_stream.errors import EciError
from eci_stream.settings import Settings
from eci_stream.stream.endpoints import serve_endpoints
from eci_stream.stream.memory import tune_memory
from eci_stream.stream.monitor import Monitor

log = logging.getLogger(__name__)

_RETRY_SECONDS: Final = 2
_AUDIT_STOP_SECONDS: Final = 20
_SIGNAL_SECONDS: Final = 0.5


def run_worker(
    settings: Settings, only: Literal["stream", "audit"] | None, resume_from: Literal["state", "offsets"] | None
) -> None:
    audit = None if only == "stream" else AuditStatus()
    monitor = Monitor(streaming=only != "audit", audit=audit)
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    tune_memory(stop)
    with ExitStack() as stack:
        if settings.metrics_port is not None:
            stack.enter_context(serve_endpoints(monitor, settings.metrics_host, settings.metrics_port))
        failures: list[BaseException] = []
        if audit is not None:
            writer = threading.Thread(
                target=_write_audit, args=(settings, audit, stop, only is None, failures), name="audit", daemon=True
            )
            writer.start()
            stack.callback(writer.join, _AUDIT_STOP_SECONDS)
        if settings.webhook_url is not None:
            from eci_stream.stream.webhook import run_webhook

            stack.enter_context(run_webhook(settings, monitor.registry, stop))
        stack.callback(stop.set)
        if only == "audit":
            # Only this thread runs a signal's handler, and a signal that another thread takes does not wake it.
            while not stop.is_set():
                time.sleep(_SIGNAL_SECONDS)
        else:
            _stream(settings, resume_from, monitor, stop)
    if failures:
        raise failures[0]
    log.info("Stopped")


def _write_audit(
    settings: Settings, status: AuditStatus, stop: threading.Event, beside_stream: bool, failures: list[BaseException]
) -> None:
    try:
        from eci_stream.audit.writer import AuditWriter

        AuditWriter(settings, status).run(stop, wait_out_refusals=beside_stream)
        if not stop.is_set():
            raise EciError("The audit writer ended by itself. Restart the worker.")
    except BaseException as error:
        failures.append(error)
        stop.set()


def _load_methods(settings: Settings, monitor: Monitor) -> None:
    """On a small share of a core, compiling outlasts a liveness probe's patience. A restart would only begin again."""
    from eci_stream.engine.core import Engine
    from eci_stream.kafka.outbox import pack_records

    def load() -> None:
        Engine(settings.policy()).warm_up()
        pack_records.load()

    monitor.wait_for("its methods to be compiled, which only a first start needs")
    with ThreadPoolExecutor(1) as pool:
        loading = pool.submit(load)
        while wait([loading], timeout=1).not_done:
            monitor.tick()
            monitor.log_a_long_wait()
    loading.result()
    monitor.wait_for("its start")


def _stream(
    settings: Settings, resume_from: Literal["state", "offsets"] | None, monitor: Monitor, stop: threading.Event
) -> None:
    from eci_stream.formats.output import output_encoders
    from eci_stream.formats.registry import registry_for
    from eci_stream.formats.registry_client import RegistryAway
    from eci_stream.kafka.failures import KafkaSilent, KafkaUnavailable
    from eci_stream.kafka.topics import ensure_topics
    from eci_stream.stream.app import build_app, run_app

    async def run(partitions: int) -> None:
        # A new app for each attempt, because one whose start has failed cannot be started again.
        await run_app(build_app(settings, monitor), partitions, resume_from, monitor, stop)

    if settings.schema_registry_url is not None:
        registry_for(settings)  # refuses now what no waiting would mend
    _load_methods(settings, monitor)
    while not stop.is_set():
        monitor.tick()
        try:
            output_encoders(settings)  # before the event loop, which must never wait for the registry
            asyncio.run(run(ensure_topics(settings)))
        except RegistryAway as error:
            monitor.wait_for(f"the schema registry, to register its schemas. {error}")
            monitor.log_a_long_wait()
            stop.wait(_RETRY_SECONDS)
        except KafkaUnavailable as error:
            log.warning("Waiting for Kafka: %s", error)
            monitor.wait_for("Kafka" if isinstance(error, KafkaSilent) else f"Kafka. {error}")
            stop.wait(_RETRY_SECONDS)
