"""A real schema registry, Apicurio's, and a door to it that has TLS and a login and can be shut."""

import base64
import hashlib
import http.client
import shutil
import ssl
import tempfile
import threading
from contextlib import closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit

import platformdirs

from eci_stream.local.java import find_java
from eci_stream.local.ports import HOST, free_port
from eci_stream.local.process import Child

SOURCE = Path(__file__).with_name("registry")
API = "/apis/ccompat/v6"
USER, PASSWORD = "reader", "p:ss w@rd"


def built():
    """The folder of the program, which is built once per user."""
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(SOURCE.rglob("*.*")))).hexdigest()
    program = platformdirs.user_cache_path("eci-stream", ensure_exists=True) / f"registry-{digest[:12]}"
    if not program.exists():
        assert shutil.which("mvn"), "Building the schema registry needs Maven and a JDK."
        with tempfile.TemporaryDirectory(dir=program.parent) as name:
            project = shutil.copytree(SOURCE, Path(name, "project"))
            options = ["--batch-mode", "--quiet", "--strict-checksums", "--global-settings", "settings.xml"]
            command = ["mvn", *options, "package"]
            Child("Maven's build of the registry", command, Path(name, "log"), cwd=project).finish()
            assert hashes_of(project / "target" / "lib") == (SOURCE / "jars.txt").read_text(), "A jar is not as pinned."
            with suppress(OSError):  # another run was quicker
                (project / "target").rename(program)
    return program


def hashes_of(folder):
    """The text of jars.txt. It leaves out the three jars that the build rewrites."""
    jars = sorted(path for path in folder.iterdir() if not path.name.startswith("modified-"))
    return "".join(f"{jar.name} {hashlib.sha256(jar.read_bytes()).hexdigest()}\n" for jar in jars)


@contextmanager
def running_registry(directory):
    """Gives the URL of its Confluent API."""
    port = free_port()
    options = ["-Xmx512m", "-XX:TieredStopAtLevel=1", f"-Dquarkus.http.host={HOST}", f"-Dquarkus.http.port={port}"]
    command = [find_java(), *options, "-jar", built() / "registry-1-runner.jar"]
    child = Child("The schema registry", command, directory / "registry.log", cwd=directory)
    try:
        child.wait_until(lambda: "Listening on" in child.log, 300)
        yield f"http://{HOST}:{port}{API}"
    finally:
        child.kill()


class Door(ThreadingHTTPServer):
    """Passes requests on, unless `answer` is a status, or "nothing" for a dropped connection."""

    def __init__(self, registry_url, certificate):
        super().__init__((HOST, 0), _Passer)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(*certificate)
        self.socket = context.wrap_socket(self.socket, server_side=True)
        self.behind, self.answer, self.requests = urlsplit(registry_url).netloc, None, 0
        self.settings = {
            "schema_registry_url": f"https://{HOST}:{self.server_port}{API}",
            "schema_registry_username": USER,
            "schema_registry_password": PASSWORD,
            "schema_registry_cafile": certificate.certificate,
        }
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Passer(BaseHTTPRequestHandler):
    def do_GET(self):
        door, data = self.server, self.rfile.read(int(self.headers.get("Content-Length", 0)))
        door.requests += 1
        status, body = door.answer, b"<html>Not here</html>"
        if status == "nothing":
            return
        if self.headers["Authorization"] != f"Basic {base64.b64encode(f'{USER}:{PASSWORD}'.encode()).decode()}":
            status = 401
        if status is None:
            headers = {name: self.headers[name] for name in ("Accept", "Content-Type") if name in self.headers}
            with closing(http.client.HTTPConnection(door.behind, timeout=120)) as connection:
                connection.request(self.command, self.path, data or None, headers)
                response = connection.getresponse()
                status, body = response.status, response.read()
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    do_POST = do_GET

    def log_message(self, *_):
        pass
