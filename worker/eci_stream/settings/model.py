"""The settings, their defaults and their checks."""

import dataclasses
import re
from datetime import tzinfo
from pathlib import Path
from typing import Annotated, Any, Final, Literal, Self
from urllib.parse import urlsplit

from pydantic import BaseModel, ConfigDict, Field, SecretStr, ValidationInfo, field_validator, model_validator

from eci_stream.calibration.spec import MAX_MAGNITUDE, Calibration
from eci_stream.engine.policy import Limits, Policy
from eci_stream.engine.published import State
from eci_stream.engine.times import DAY_MS
from eci_stream.errors import InputError
from eci_stream.settings.login import check_login
from eci_stream.settings.mapping import Mappings
from eci_stream.zones import zone_named

CALIBRATION_KEYS: Final = tuple(field.name for field in dataclasses.fields(Calibration))

_TopicName = Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,200}$")]
_Days = Annotated[float, Field(gt=0, le=100_000)]


def _is_http_url(text: str) -> bool:
    try:
        url = urlsplit(text)
        has_address = bool(url.hostname) and url.port != 0
    except ValueError:
        return False
    return url.scheme in ("http", "https") and has_address and text.isprintable() and " " not in text


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True, defer_build=True)

    @field_validator("*", mode="before")
    @classmethod
    def _true_is_no_number(cls, given: Any, info: ValidationInfo) -> Any:
        if isinstance(given, bool) and cls.model_fields[str(info.field_name)].annotation != bool | None:
            raise InputError(f"The setting {info.field_name} cannot be true or false.")
        return given


@dataclasses.dataclass(frozen=True)
class Topics:
    """The name of the topic in each role."""

    forecasts: str
    labels: str
    intervals: str
    outcomes: str
    rejected: str
    health: str
    rerouted: str
    journal: str
    changelog: str


class LimitSettings(_Section):
    """The table `[limits]`, which becomes the engine's `Limits`."""

    record_bytes: int = Field(Limits.record_bytes, ge=64)
    events_per_record: int = Field(Limits.events_per_record, ge=1)
    json_depth: int = Field(Limits.json_depth, ge=1, le=200)
    name_length: int = Field(Limits.name_length, ge=1, le=600)  # Postgres indexes hold 2,704 bytes
    horizons_per_series: int = Field(Limits.horizons_per_series, ge=1, le=65_000)
    waiting_per_series: int = Field(Limits.waiting_per_series, ge=1)
    series_per_partition: int = Field(Limits.series_per_partition, ge=1)
    gaps_per_series: int = Field(Limits.gaps_per_series, ge=0)
    magnitude: float = Field(Limits.magnitude, gt=0, le=MAX_MAGNITUDE)


class Settings(_Section):
    """Every setting. docs/configuration.md describes each."""

    app: _TopicName = "eci"
    brokers: str = Field("127.0.0.1:9092", min_length=1)
    database_url: SecretStr | None = None
    tz: str | None = None

    forecasts_topic: _TopicName | None = None
    labels_topic: _TopicName | None = None
    intervals_topic: _TopicName | None = None
    outcomes_topic: _TopicName | None = None
    rejected_topic: _TopicName | None = None
    health_topic: _TopicName | None = None
    rerouted_topic: _TopicName | None = None
    journal_topic: _TopicName | None = None
    changelog_topic: _TopicName | None = None
    consumer_group: _TopicName | None = None
    partitions: int | None = Field(None, ge=1, le=10_000)
    replication: int | None = Field(None, ge=1, le=100)

    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] = "PLAIN"
    sasl_username: str | None = None
    sasl_password: SecretStr | None = None
    sasl_oauth_token_url: str | None = None
    sasl_oauth_client_id: str | None = None
    sasl_oauth_client_secret: SecretStr | None = None
    sasl_oauth_scope: str | None = None
    sasl_oauth_audience: str | None = None
    sasl_oauth_cafile: Path | None = None
    sasl_oauth_extensions: str | None = None
    sasl_oauth_provider: str | None = None
    ssl_cafile: Path | None = None
    ssl_certfile: Path | None = None
    ssl_keyfile: Path | None = None
    ssl_password: SecretStr | None = None

    schema_registry_url: str | None = None
    schema_registry_username: str | None = None
    schema_registry_password: SecretStr | None = None
    schema_registry_cafile: Path | None = None
    schema_registry_certfile: Path | None = None
    schema_registry_keyfile: Path | None = None
    output_format: Literal["json", "avro", "protobuf"] = "json"
    input: Mappings = Field(default_factory=lambda: Mappings.model_validate({}))

    session_timeout_seconds: float = Field(15, ge=1, le=1800)
    batch_events: int = Field(20_000, ge=1, le=1_000_000)
    metrics_host: str = "127.0.0.1"
    metrics_port: int | None = Field(None, ge=1, le=65_535)
    log_format: Literal["text", "json"] = "text"
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    webhook_url: SecretStr | None = None
    webhook_states: Annotated[tuple[State, ...], Field(min_length=1)] | None = None

    label_wait_days: _Days | None = None
    idle_expiry_days: _Days | None = None
    remembered_times: int = Field(Policy.remembered_times, ge=1, le=1_000_000)
    retention_days: _Days | None = None
    limits: LimitSettings = Field(default_factory=lambda: LimitSettings.model_validate({}))

    # Calibration. None leaves a setting to its default; `Calibration` checks them.
    method: str | None = None
    levels: tuple[float, ...] | None = None
    rate: float | None = None
    window: int | None = None
    sides: str | None = None
    floor: float | None = None
    cap: float | None = None
    log: bool | None = None
    band: bool | None = None
    scorecaster: bool | None = None
    fixed_step: bool | None = None
    sharpness: float | None = None
    cutoff: float | None = None
    rule: str | None = None
    smoother: str | None = None
    gain: float | None = None
    saturation: float | None = None
    quantiles: tuple[float, ...] | None = None
    correction_wait_hours: float | None = None
    lead_horizons: bool | None = None
    series: dict[str, dict[str, Any]] = Field(default_factory=dict, max_length=2000)  # glob -> calibration settings

    @field_validator("levels", "quantiles", "webhook_states", mode="before")
    @classmethod
    def _one_or_many(cls, given: Any) -> Any:
        if isinstance(given, str):
            return given.strip("[] ").replace(",", " ").split()
        return [given] if isinstance(given, int | float) else given

    @field_validator("brokers", mode="before")
    @classmethod
    def _joined(cls, given: Any) -> Any:
        return ",".join(map(str, given)) if isinstance(given, list) else given

    @field_validator("sasl_oauth_token_url")
    @classmethod
    def _holds_no_login(cls, given: str | None) -> str | None:
        if given is not None and not (_is_http_url(given) and given.isascii() and "@" not in urlsplit(given).netloc):
            raise InputError("sasl_oauth_token_url must be like https://host/path, with no user or password in it.")
        return given

    @field_validator("sasl_oauth_provider")
    @classmethod
    def _is_import_path(cls, given: str | None) -> str | None:
        if given is not None and not re.fullmatch(r"\w+(\.\w+)*[:.]\w+(\.\w+)*", given):
            raise InputError("sasl_oauth_provider must be an import path, such as my_package.logins:token.")
        return given

    @field_validator("webhook_url")
    @classmethod
    def _can_be_posted_to(cls, given: SecretStr | None) -> SecretStr | None:
        if given is not None and not _is_http_url(given.get_secret_value()):
            raise InputError("webhook_url must be like https://host/path, with any space or special character escaped.")
        return given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for broker in self.broker_list:
            host, _, port = broker.rpartition(":")
            if not host or not port.isdecimal() or int(port) > 65_535 or "/" in host or "@" in host:
                raise InputError("brokers must be host:port, with commas between several, such as 127.0.0.1:9092.")
        names = dataclasses.astuple(self.topics)
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"Two topics are both named {repeated[0]}. Give each its own name.")
        check_login(dict(self))
        if (self.ssl_cafile or self.ssl_certfile) and not self.security_protocol.endswith("SSL"):
            raise InputError("A TLS file is set, but unused. Set security_protocol to SSL or SASL_SSL.")
        self._check_registry()
        self.zone()
        self.policy()
        return self

    def _check_registry(self) -> None:
        given = [name for name, value in self if name.startswith("schema_registry_") and value is not None]
        if self.schema_registry_url is None:
            if given:
                raise InputError(f"{given[0]} is set, but unused. Set schema_registry_url.")
            if self.output_format != "json":
                raise InputError(f"output_format is {self.output_format}, which needs schema_registry_url.")
            return
        if "@" in self.schema_registry_url:
            raise InputError("Put the registry's login in schema_registry_username and schema_registry_password.")
        if not all(_is_http_url(url.strip()) for url in self.schema_registry_url.split(",")):
            raise InputError("schema_registry_url must be like https://host:8081, with commas between several.")
        for one, other in (("username", "password"), ("password", "username"), ("keyfile", "certfile")):
            if f"schema_registry_{one}" in given and f"schema_registry_{other}" not in given:
                raise InputError(f"schema_registry_{one} needs schema_registry_{other}.")
        if (self.schema_registry_cafile or self.schema_registry_certfile) and "http://" in self.schema_registry_url:
            raise InputError("A TLS file of the schema registry is set, but unused. Start its URL with https://.")

    @property
    def broker_list(self) -> list[str]:
        return [broker.strip() for broker in self.brokers.split(",")]

    @property
    def topics(self) -> Topics:
        roles = (field.name for field in dataclasses.fields(Topics))
        return Topics(**{role: getattr(self, f"{role}_topic") or f"{self.app}.{role}" for role in roles})

    @property
    def group(self) -> str:
        return self.consumer_group or self.app

    @property
    def audit_group(self) -> str:
        return f"{self.group}.audit"

    @property
    def webhook_group(self) -> str:
        return f"{self.group}.webhook"

    def zone(self) -> tzinfo | None:
        return None if self.tz is None else zone_named(self.tz)

    def require_database_url(self) -> str:
        if self.database_url is None:
            raise InputError("No database is set. Set ECI_DATABASE_URL, such as postgresql://user@host:5432/eci.")
        return self.database_url.get_secret_value()

    def policy(self) -> Policy:
        default = Calibration.from_dict(
            {key: getattr(self, key) for key in CALIBRATION_KEYS if getattr(self, key) is not None}
        )
        rules = []
        for glob, changes in self.series.items():
            try:
                rules.append((glob, default.override(**changes)))
            except InputError as error:
                raise InputError(f'In [series."{glob}"]: {error}') from None
        return Policy(
            default=default,
            rules=tuple(rules),
            limits=Limits(**self.limits.model_dump()),
            label_wait_ms=None if self.label_wait_days is None else round(self.label_wait_days * DAY_MS),
            idle_expiry_ms=None if self.idle_expiry_days is None else round(self.idle_expiry_days * DAY_MS),
            remembered_times=self.remembered_times,
        )
