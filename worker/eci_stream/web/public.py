"""The routes under /v1, which users' programs rely on. openapi.json describes them."""

import re
from pathlib import Path
from typing import Final

import orjson
from aiohttp import web

from eci_stream.audit.latest import read_answer, read_time
from eci_stream.errors import InputError
from eci_stream.settings import Settings
from eci_stream.web.errors import ApiError
from eci_stream.web.reader import Reader

_PARAMETERS: Final = {"series", "from", "to"}
_UNESCAPED_PLUS: Final = re.compile(r"(?<=\d)([Tt ]\d\d:[\d:.]+) (?=\d\d(:?\d\d)?$)")  # a query string makes it a space


def public_routes(reader: Reader, settings: Settings) -> list[web.RouteDef]:
    description, zone = Path(__file__).with_name("openapi.json").read_bytes(), settings.zone()

    def read_end(request: web.Request, name: str) -> int | None:
        try:
            given = request.query.get(name)
            return None if given is None else read_time(f"`{name}`", _UNESCAPED_PLUS.sub(r"\1+", given), zone)
        except InputError as error:
            raise ApiError("bad_request", str(error)) from None

    async def intervals(request: web.Request) -> web.Response:
        try:
            given = [name for name, _ in request.query.items()]
            if "series" not in given or len(given) != len(_PARAMETERS.intersection(given)):
                raise ApiError("bad_request", "Give `series`, and `from` and `to` if you need them, each once.")
            series, since, until = request.query["series"], read_end(request, "from"), read_end(request, "to")
            if since is not None and until is not None and since > until:
                raise ApiError("bad_request", "`from` must not be later than `to`.")
            answer = await reader.read(lambda connection: read_answer(connection, settings.app, series, since, until))
        except ApiError as error:
            return _json(orjson.dumps({"problem": error.kind, "message": str(error)}), error.status)
        return _json(orjson.dumps(answer.as_json()))

    async def describe(_: web.Request) -> web.Response:
        return _json(description)

    return [web.get("/v1/intervals", intervals), web.get("/v1/openapi.json", describe)]


def _json(body: bytes, status: int = 200) -> web.Response:
    return web.Response(status=status, body=body, content_type="application/json")
