"""Apache Kafka in KRaft mode, where every node is both a broker and a controller."""

import base64
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

from eci_stream.local import jars
from eci_stream.local.java import find_java
from eci_stream.local.ports import HOST, free_port, require_free
from eci_stream.local.process import Child, Server

# The simplest collector and compiler start fastest and leave the most CPU to the worker.
FAST_START = ("-Xms256m", "-Xmx1g", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1")

_START_SECONDS = 180
_READY_LINE = "Kafka Server started"
_JAVA_OPTIONS = (
    "-XX:-UsePerfData",
    "--enable-native-access=ALL-UNNAMED",
    "-Djava.net.preferIPv4Stack=true",
    "-Dorg.slf4j.simpleLogger.showDateTime=true",
    "-Dorg.slf4j.simpleLogger.dateTimeFormat=yyyy-MM-dd'T'HH:mm:ss.SSSXXX",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
    "-Dorg.slf4j.simpleLogger.log.kafka.server.KafkaRaftServer=info",  # It writes the ready line.
)


class Broker(Server):
    """One node. `properties` is written out at every start, so it can be changed before any of them."""

    def __init__(self, node_id: int, directory: Path, port: int, java: Sequence[str]) -> None:
        self.node_id = node_id
        self.directory = directory
        self.port = port
        self.controller_port = free_port()
        self._java = java
        self.properties: dict[str, object] = {
            "node.id": node_id,
            "process.roles": "broker,controller",
            "listeners": f"PLAINTEXT://{self.address},CONTROLLER://{HOST}:{self.controller_port}",
            "controller.listener.names": "CONTROLLER",
            "log.dirs": "data",  # Relative, because Kafka would split a path at its commas.
        }

    @property
    def address(self) -> str:
        return f"{HOST}:{self.port}"

    def start(self) -> None:
        """Starts this node again. The first start is the cluster's."""
        self._launch()
        self._wait_until_ready()

    def _format(self, cluster_id: str, options: Sequence[str]) -> None:
        if not (self.directory / "data" / "meta.properties").exists():
            arguments = ["format", f"--cluster-id={cluster_id}", "--config", "server.properties", *options]
            self._run("Kafka's storage tool", "kafka.tools.StorageTool", *arguments).finish()

    def _launch(self) -> None:
        require_free(self.port, "Kafka")
        self._child = self._run("Kafka", "kafka.Kafka", "server.properties")

    def _wait_until_ready(self) -> None:
        self.process.wait_until(lambda: _READY_LINE in self.process.log, _START_SECONDS)

    def _run(self, name: str, *arguments: str) -> Child:
        self.directory.mkdir(parents=True, exist_ok=True)
        lines = [f"{key}={value}\n" for key, value in self.properties.items()]
        (self.directory / "server.properties").write_text("".join(lines))
        return Child(name, [*self._java, *arguments], self.directory / "kafka.log", cwd=self.directory)


class Kafka:
    """A cluster with its data under `directory`. `port` is the first node's."""

    def __init__(
        self,
        directory: Path,
        *,
        size: int = 1,
        port: int | None = None,
        properties: Mapping[str, object] | None = None,
        format_options: Sequence[str] = (),
        java_options: Sequence[str] = FAST_START,
        pins: Path = jars.KAFKA_PINS,
    ) -> None:
        self._directory = directory.absolute()
        self._format_options = format_options
        java = [str(find_java()), *_JAVA_OPTIONS, *java_options, "-cp", jars.class_path(pins)]
        ports = [port or free_port(), *(free_port() for _ in range(size - 1))]
        self.nodes = [Broker(n, self._directory / f"node-{n}", port, java) for n, port in enumerate(ports, 1)]
        for node in self.nodes:
            node.properties |= {**self._cluster_properties(), **(properties or {})}

    @property
    def brokers(self) -> str:
        return ",".join(node.address for node in self.nodes)

    def start(self) -> None:
        try:
            cluster_id = self._cluster_id()
            for node in self.nodes:
                node._format(cluster_id, self._format_options)
            # No node is ready until a majority of them runs.
            for node in self.nodes:
                node._launch()
            for node in self.nodes:
                node._wait_until_ready()
        except BaseException:
            self.kill()
            raise

    def stop(self) -> None:
        for node in self.nodes:
            # A clean shutdown needs the controllers' majority, and would wait minutes for it.
            has_majority = sum(other.is_running for other in self.nodes) > len(self.nodes) / 2
            if has_majority:
                node.stop()
            else:
                node.kill()

    def kill(self) -> None:
        for node in self.nodes:
            node.kill()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _cluster_id(self) -> str:
        path = self._directory / "cluster-id"
        if not path.exists():
            self._directory.mkdir(parents=True, exist_ok=True)
            path.write_bytes(base64.urlsafe_b64encode(uuid.uuid4().bytes).rstrip(b"="))
        return path.read_text()

    def _cluster_properties(self) -> dict[str, object]:
        replicas = min(len(self.nodes), 3)
        majority = replicas // 2 + 1
        return {
            "controller.quorum.voters": ",".join(f"{n.node_id}@{HOST}:{n.controller_port}" for n in self.nodes),
            "auto.create.topics.enable": "false",
            "default.replication.factor": replicas,
            "min.insync.replicas": majority,
            "offsets.topic.replication.factor": replicas,
            "offsets.topic.num.partitions": 3,
            "transaction.state.log.replication.factor": replicas,
            "transaction.state.log.min.isr": majority,
            "transaction.state.log.num.partitions": 3,
            "group.initial.rebalance.delay.ms": 0,
            "group.min.session.timeout.ms": 1000,
            "log.cleaner.dedupe.buffer.size": 16 << 20,
            "broker.heartbeat.interval.ms": 500,  # Starting and stopping each take a few heartbeats.
        }
