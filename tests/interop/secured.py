"""A broker with a listener for each security protocol and the standard authorizer, and a Postgres that wants TLS."""

import re
import uuid
from pathlib import Path
from urllib.parse import urlencode

from kafka import KafkaAdminClient
from kafka.admin import ACL, ACLOperation, ACLPermissionType, ACLResourcePatternType, ResourcePattern, ResourceType

from eci_stream.local.kafka import Kafka
from eci_stream.local.ports import HOST, free_port
from eci_stream.settings import Settings
from tests.support.tls import make_certificate, tls_postgres

USERS = ("stream", "audit", "publisher", "feed", "reader", "status", "repair", "repartition")
KAFKA_PASSWORD = "kafka-secret-5d1c"
CERTIFICATE_USER = "CN=eci-test"

_MANUAL = Path(__file__).parents[2] / "docs" / "operations.md"
_ACL_ROW = re.compile(r"^\| (\w+) \| (Topic|Group|TransactionalId) \| (.+?) \| (.+?) \|$", re.MULTILINE)
_SCRAM = ("SCRAM-SHA-256", "SCRAM-SHA-512")
_LOGIN_MODULES = "org.apache.kafka.common.security"


def documented_acls():
    """The manual's table, as (user, resource type, name, operation). A name that ends in * is a prefix."""
    acls = [
        (user.lower(), resource, name, operation)
        for user, resource, names, operations in _ACL_ROW.findall(_MANUAL.read_text(encoding="utf-8"))
        for name in re.findall("`(.+?)`", names)
        for operation in operations.split(", ")
    ]
    assert {user for user, *_ in acls} == set(USERS)
    return acls


def _constant(name):
    return re.sub("(?<=.)(?=[A-Z])", "_", name).upper()


def _acl(user, resource, name, operation):
    pattern = ACLResourcePatternType.PREFIXED if name.endswith("*") else ACLResourcePatternType.LITERAL
    target = ResourcePattern(ResourceType[_constant(resource)], name.rstrip("*"), pattern)
    return ACL(f"User:{user}", "*", ACLOperation[_constant(operation)], ACLPermissionType.ALLOW, target)


class SecuredServers:
    """The PLAINTEXT listener is the tests' own way in: its anonymous user may do anything."""

    def __init__(self, directory):
        self.certificate = make_certificate(directory / "tls")
        key_store = directory / "tls" / "broker.pem"
        key_store.write_text(self.certificate.key.read_text() + self.certificate.certificate.read_text())
        self._addresses = {protocol: f"{HOST}:{free_port()}" for protocol in ("SSL", "SASL_SSL", "SASL_PLAINTEXT")}
        protocols = [f"{name}:{name}" for name in ("PLAINTEXT", *self._addresses)]
        properties = {
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "listener.security.protocol.map": ",".join(["CONTROLLER:PLAINTEXT", *protocols]),
            "super.users": "User:ANONYMOUS",
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": key_store,
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": self.certificate.certificate,
            "listener.name.ssl.ssl.client.auth": "required",
            "sasl.enabled.mechanisms": ",".join(("PLAIN", *_SCRAM)),
        }
        plain_users = " ".join(f'user_{user}="{KAFKA_PASSWORD}"' for user in USERS)
        logins = {"PLAIN": f"plain.PlainLoginModule required {plain_users}"}
        logins |= dict.fromkeys(_SCRAM, "scram.ScramLoginModule required")
        for listener in ("sasl_ssl", "sasl_plaintext"):
            for mechanism, login in logins.items():
                properties[f"listener.name.{listener}.{mechanism.lower()}.sasl.jaas.config"] = (
                    f"{_LOGIN_MODULES}.{login};"
                )
        scram_users = [f"--add-scram={m}=[name={user},password={KAFKA_PASSWORD}]" for m in _SCRAM for user in USERS]
        self.kafka = Kafka(directory / "kafka", properties=properties, format_options=scram_users)
        self.kafka.nodes[0].properties["listeners"] += "".join(f",{p}://{at}" for p, at in self._addresses.items())
        self.postgres = tls_postgres(directory / "postgres", self.certificate)

    def verified(self, url):
        return f"{url}?{urlencode({'sslmode': 'verify-full', 'sslrootcert': self.certificate.certificate})}"

    def new_app(self, without=None, principal=None, withheld=()):
        """Grants a new app the documented ACLs, but none on the resource type `without` or the `withheld` names."""
        app = f"test-{uuid.uuid4().hex[:12]}"
        self._create(
            [
                _acl(principal or user, resource, name.replace("eci", app).replace("GROUP", f"{app}-reader"), operation)
                for user, resource, name, operation in documented_acls()
                if name not in withheld and resource != without
            ]
        )
        return app

    def grant(self, user, resource, name, operation):
        self._create([_acl(user, resource, name, operation)])

    def _create(self, acls):
        with KafkaAdminClient(bootstrap_servers=self.kafka.brokers) as admin:
            assert not admin.create_acls(acls)["failed"]

    def settings(self, app, user, protocol="SASL_SSL", mechanism="SCRAM-SHA-512", **changes):
        fields = {"app": app, "brokers": self._addresses[protocol], "security_protocol": protocol}
        fields |= {"partitions": 2, "log_level": "debug"}
        if protocol.endswith("SSL"):
            fields["ssl_cafile"] = self.certificate.certificate
        if protocol == "SSL":
            fields |= {"ssl_certfile": self.certificate.certificate, "ssl_keyfile": self.certificate.key}
        else:
            fields |= {"sasl_mechanism": mechanism, "sasl_username": user, "sasl_password": KAFKA_PASSWORD}
        return Settings(**fields | changes)
