"""Requests to a schema registry, through Confluent's client. Its failures come out as sentences."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from typing import Any, Final

from eci_stream.errors import EciError, InputError
from eci_stream.formats.schemas import Schema
from eci_stream.settings import Settings

_PACKAGES: Final = ("confluent_kafka", "authlib", "fastavro", "grpc_tools")
_REQUEST_SECONDS: Final = 10
_NOT_FOUND: Final = (40401, 40402, 40403)  # a subject, a version, a schema
_LARGEST_ID: Final = 2**31 - 1
_MOST_REFERENCES: Final = 1000


class RegistryAway(EciError):
    """The registry gave no answer that says anything about a schema."""


class NoSuchSchema(Exception):
    """The registry itself says so. A bare 404 may be a proxy's, or a wrong path."""


def require_usable(settings: Settings) -> None:
    """Raises what no waiting would mend. It sends nothing."""
    if missing := [name for name in _PACKAGES if find_spec(name) is None]:
        raise InputError(
            f"schema_registry_url needs the `registry` extra, and its package {missing[0]} is missing. "
            "Install eci-stream[registry]; in a checkout, run: pip install '.[registry]'"
        )
    try:
        _client(settings).close()
    except OSError as error:
        raise InputError(
            f"Cannot use the schema registry's TLS files: {error.strerror}. Give PEM files in "
            "schema_registry_cafile, schema_registry_certfile and schema_registry_keyfile."
        ) from None


def fetch_schema(settings: Settings, schema_id: int) -> Schema:
    """Raises `NoSuchSchema` or `RegistryAway`."""
    if schema_id > _LARGEST_ID:  # a registry may answer with a bare 404, for which the worker would wait
        raise NoSuchSchema
    references: dict[str, str] = {}
    seen: set[str] = set()

    def add_references(client: Any, schema: Any) -> None:
        for one in schema.references or ():
            if one.name not in seen and len(seen) < _MOST_REFERENCES:
                seen.add(one.name)
                other = client.get_version(one.subject, one.version, deleted=True).schema
                add_references(client, other)
                references[one.name] = other.schema_str

    with connected(settings) as client:
        schema = client.get_schema(schema_id)
        if not schema.schema_str:
            raise RegistryAway("Its answer holds no schema. Check the path in schema_registry_url.")
        add_references(client, schema)
        return Schema(schema.schema_type or "AVRO", schema.schema_str, references)


def register(settings: Settings, subject: str, schema: Schema) -> int:
    """Returns its id. Raises `RegistryAway`, or `EciError` if the registry will not have it."""
    from confluent_kafka.schema_registry import Schema as TheirSchema
    from confluent_kafka.schema_registry.error import SchemaRegistryError

    theirs = TheirSchema(schema.text, schema.kind)
    with connected(settings) as client:
        try:
            return int(client.register_schema(subject, theirs))
        except SchemaRegistryError as error:
            if error.http_status_code not in (403, 409, 422):
                raise
            with suppress(SchemaRegistryError):  # somebody with the right to write may have registered it for us
                return int(client.lookup_schema(subject, theirs).schema_id)
            if error.http_status_code == 403:
                raise
            raise EciError(
                f"The schema registry refuses our {schema.kind.title()} schema for the subject {subject} "
                f"(HTTP {error.http_status_code}). If that holds another format or schema, set the subject's "
                "compatibility to NONE, or publish to another topic."
            ) from None


@contextmanager
def connected(settings: Settings) -> Iterator[Any]:
    """A new client each time, so that a rotated password is used."""
    from confluent_kafka.schema_registry.error import SchemaRegistryError

    try:
        with _client(settings) as client:
            yield client
    except SchemaRegistryError as error:
        status = error.http_status_code
        if status == 404 and error.error_code in _NOT_FOUND:
            raise NoSuchSchema from None
        advice = {
            401: "Check schema_registry_username and schema_registry_password.",
            403: "Check what schema_registry_username is allowed to do.",
            404: "Check the path in schema_registry_url.",
        }
        raise RegistryAway(f"It answers HTTP {status}. {advice.get(status, '')}".strip()) from None
    except EciError:
        raise
    except Exception as error:
        advice_on_tls = " Name its authority in schema_registry_cafile." * ("CERTIFICATE_VERIFY_FAILED" in str(error))
        raise RegistryAway(f"It gives no usable answer ({type(error).__name__}: {error}).{advice_on_tls}") from None


def _client(settings: Settings) -> Any:
    from confluent_kafka.schema_registry import SchemaRegistryClient

    options = {"url": settings.schema_registry_url, "timeout": _REQUEST_SECONDS, "max.retries": 0}
    if (password := settings.schema_registry_password) is not None:
        options["basic.auth.user.info"] = f"{settings.schema_registry_username}:{password.get_secret_value()}"
    files = {
        "ssl.ca.location": settings.schema_registry_cafile,
        "ssl.certificate.location": settings.schema_registry_certfile,
        "ssl.key.location": settings.schema_registry_keyfile,
    }
    return SchemaRegistryClient(options | {name: str(path) for name, path in files.items() if path})
