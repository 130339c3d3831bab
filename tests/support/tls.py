"""A certificate for 127.0.0.1, and a Postgres that serves TLS with it."""

import os
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

from eci_stream.local.postgres import Postgres
from eci_stream.local.postgres_binaries import installed_binaries


class Certificate(NamedTuple):
    """PEM files. The certificate is self-signed, so it is also the authority that a client must trust."""

    certificate: Path
    key: Path


def make_certificate(directory):
    directory.mkdir(parents=True, exist_ok=True)
    made = Certificate(directory / "server.crt", directory / "server.key")
    command = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "2", "-subj", "/CN=eci-test"]
    command += ["-addext", "subjectAltName=IP:127.0.0.1", "-out", made.certificate, "-keyout", made.key]
    subprocess.run(command, check=True, capture_output=True)
    return made


def tls_postgres(directory, certificate):
    """A server, not yet started, that refuses connections without TLS."""
    assert installed_binaries({}), "The packaged Postgres has no TLS. On Debian: apt-get install postgresql"
    postgres = Postgres(directory, settings={"ssl": "on"})
    postgres.initialise()
    owner = postgres.data_directory.stat()
    for source, name in zip(certificate, ("server.crt", "server.key"), strict=True):
        copy = shutil.copyfile(source, postgres.data_directory / name)
        copy.chmod(0o600)
        os.chown(copy, owner.st_uid, owner.st_gid)
    (postgres.data_directory / "pg_hba.conf").write_text("hostssl all all 127.0.0.1/32 scram-sha-256\n")
    return postgres
