"""What keeps other web sites away from the dashboard's data."""

import re
from collections.abc import Iterable
from ipaddress import ip_address

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",  # No text can be parsed as HTML, even by mistake.
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_POLICY),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
    "Server": "eci",
}
_PORT = re.compile(r":\d*$")


async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def host_check(names: Iterable[str]) -> Middleware:
    """Answer only to addresses, localhost and `names`: a site that points its own name here would read everything."""
    allowed = {"localhost", *map(_bare, names)}

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        name = _bare(request.headers.get("Host", ""))
        if name not in allowed and not _is_address(name):
            raise web.HTTPMisdirectedRequest(
                text="The dashboard does not answer to this host name. Use localhost, or start it with --allow-host.\n"
            )
        return await handler(request)

    return check


def _bare(host: str) -> str:
    return _PORT.sub("", host).strip("[]").removesuffix(".").lower()


def _is_address(name: str) -> bool:
    try:
        ip_address(name)
    except ValueError:
        return False
    return True
