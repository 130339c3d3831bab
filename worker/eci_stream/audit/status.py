"""What the audit writer tells the worker's /metrics and /readyz."""

from dataclasses import dataclass


@dataclass
class AuditStatus:
    connected: bool = False
    lag: int = 0
    """Records in this writer's partitions that are committed in Kafka and not yet in Postgres."""
    written: int = 0
    """Records stored since this process started."""
    pruning_failures: int = 0
    waiting_for: str | None = None
