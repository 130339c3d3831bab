"""The web server: the page's files, the JSON routes and the guards, on one socket."""

import re
import socket
from collections.abc import Callable, Sequence
from ipaddress import ip_address
from pathlib import Path

from aiohttp import web

from eci_stream.errors import EciError
from eci_stream.settings import Settings
from eci_stream.web.api import Api
from eci_stream.web.guards import add_headers, host_check
from eci_stream.web.public import public_routes
from eci_stream.web.reader import Reader

_STATIC = Path(__file__).with_name("static")
# Not from the system's table, where a wrong type for .js would stop every module from loading.
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_LONGEST_ADDRESS = 65_536  # A series' name may be long, and percent-encoded.


def serve(settings: Settings, host: str, port: int, allowed_hosts: Sequence[str], say: Callable[[str], None]) -> None:
    """Serve until SIGINT or SIGTERM. Postgres need not be up: the page says so until it is."""
    zone = re.sub(r"^UTC(?=[+-])", "", str(settings.zone() or "UTC"))  # Browsers take +10:00, but not UTC+10:00.
    reader = Reader(settings.require_database_url(), zone, latest_url=settings.require_database_url)
    with _listen(host, port) as listener:
        address, port = listener.getsockname()[:2]
        loopback = ip_address(address).is_loopback
        app = web.Application(middlewares=[host_check([host, *allowed_hosts])] if loopback or allowed_hosts else [])
        app.on_response_prepare.append(add_headers)
        app.add_routes([*Api(reader, settings.app, zone).routes(), *public_routes(reader, settings), *_file_routes()])

        def announce(_: str) -> None:
            say(f"The dashboard is at http://{f'[{address}]' if ':' in address else address}:{port}/")
            if not loopback:
                say("It has no login: whoever can reach this address can read the audit.")

        try:
            web.run_app(
                app,
                sock=listener,
                print=announce,
                access_log=None,
                handler_cancellation=True,
                shutdown_timeout=1,
                max_line_size=_LONGEST_ADDRESS,
            )
        finally:
            reader.close()


def _listen(host: str, port: int) -> socket.socket:
    try:
        # A name such as localhost may stand for both kinds of address, and IPv4 is the one that is always there.
        family, *_, address = min(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM), key=lambda found: found[0])
        return socket.create_server(address, family=family)
    except (OSError, UnicodeError) as error:
        reason = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise EciError(f"The dashboard cannot listen on {host}:{port}: {reason}. Check --host and --port.") from None


def _file_routes() -> list[web.RouteDef]:
    files = (path for path in _STATIC.rglob("*") if path.suffix in _TYPES)
    return [_file_route(path) for path in files]


def _file_route(path: Path) -> web.RouteDef:
    body = path.read_bytes()

    async def handle(_: web.Request) -> web.Response:
        return web.Response(body=body, content_type=_TYPES[path.suffix], charset="utf-8")

    return web.get("/" if path.name == "index.html" else f"/static/{path.relative_to(_STATIC).as_posix()}", handle)
