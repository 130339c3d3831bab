"""The JSON routes. They are private to the page, and may change in any release."""

from collections.abc import Awaitable, Callable, Mapping
from typing import Any

import orjson
from aiohttp import web
from aiohttp.typedefs import Handler
from sqlalchemy import text

from eci_stream.calibration.leads import LEAD_NAMES
from eci_stream.web.band import MOST_EXACT, read_band, read_upcoming
from eci_stream.web.errors import ApiError
from eci_stream.web.ranking import STATES, Ranking
from eci_stream.web.reader import Reader
from eci_stream.web.summary import read_summary
from eci_stream.web.tracks import EARLIEST, LATEST, TrackPeriod, list_tracks

_Query = Mapping[str, str]

_PROBE = text("SELECT FROM eci.coverage LIMIT 0")


class Api:
    def __init__(self, reader: Reader, app: str, zone: str) -> None:
        self._reader = reader
        self._app = app
        self._zone = zone
        self._ranking = Ranking(reader, app)

    def routes(self) -> list[web.RouteDef]:
        answers = {
            "overview": self._overview,
            "tracks": self._tracks,
            "summary": self._summary,
            "band": self._band,
            "upcoming": self._upcoming,
        }
        return [
            *(web.get(f"/api/{name}", self._as_json(answer)) for name, answer in answers.items()),
            web.get("/healthz", self._alive),
            web.get("/readyz", self._ready),
        ]

    def _as_json(self, answer: Callable[[_Query], Awaitable[dict[str, Any]]]) -> Handler:
        async def handle(request: web.Request) -> web.Response:
            try:
                status, body = 200, await answer(request.query)
            except ApiError as error:
                status, body = error.status, {"problem": error.kind, "message": str(error)}
            encoded = orjson.dumps({"app": self._app, "zone": self._zone, **body})
            return web.Response(status=status, body=encoded, content_type="application/json")

        return handle

    async def _overview(self, query: _Query) -> dict[str, Any]:
        state = query.get("light")
        if state is not None and state not in STATES:
            raise ApiError("bad_request", f"`light` must be one of {', '.join(STATES)}.")
        return await self._ranking.page(_text(query, "search"), state, _integer(query, "page", 1, 10**9, default=1))

    async def _tracks(self, query: _Query) -> dict[str, Any]:
        series = _text(query, "series")
        return await self._reader.read(lambda connection: list_tracks(connection, self._app, series))

    async def _summary(self, query: _Query) -> dict[str, Any]:
        track = self._track(query)
        return await self._reader.read(lambda connection: read_summary(connection, track))

    async def _band(self, query: _Query) -> dict[str, Any]:
        track, latest = self._track(query), _integer(query, "latest", 1, MOST_EXACT, default=0)
        lead = query.get("lead", LEAD_NAMES[0])
        if lead not in LEAD_NAMES:
            raise ApiError("bad_request", "`lead` must be a range of eci.coverage_by_lead, like 18h-24h.")
        return await self._reader.read(lambda connection: read_band(connection, track, latest, lead))

    async def _upcoming(self, query: _Query) -> dict[str, Any]:
        track = self._track(query)
        return await self._reader.read(lambda connection: read_upcoming(connection, track))

    async def _alive(self, _: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def _ready(self, _: web.Request) -> web.Response:
        try:
            await self._reader.read(lambda connection: connection.execute(_PROBE).close())
        except ApiError as error:
            return web.Response(status=error.status, text=f"{error}\n")
        return web.Response(text="ok\n")

    def _track(self, query: _Query) -> TrackPeriod:
        since = _integer(query, "since", EARLIEST, LATEST, default=EARLIEST)
        until = _integer(query, "until", EARLIEST, LATEST, default=LATEST)
        series, horizon = _text(query, "series"), _text(query, "horizon")
        return TrackPeriod(self._app, series, horizon, _level(query), since, until)


def _text(query: _Query, name: str) -> str:
    value = query.get(name, "")
    if any(letter == "\0" or "\ud800" <= letter <= "\udfff" for letter in value):
        raise ApiError("bad_request", f"`{name}` holds a character that no name can.")
    return value


def _integer(query: _Query, name: str, least: int, most: int, default: int) -> int:
    if name not in query:
        return default
    try:
        if least <= (value := int(query[name])) <= most:
            return value
    except ValueError:
        pass
    raise ApiError("bad_request", f"`{name}` must be a whole number from {least} to {most}.")


def _level(query: _Query) -> float:
    try:
        if 0 < (level := float(query.get("level", ""))) < 1:
            return level
    except ValueError:
        pass
    raise ApiError("bad_request", "`level` must be a number between 0 and 1, like 0.9.")
