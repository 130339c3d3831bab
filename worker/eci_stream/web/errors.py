"""Failures that the page can explain."""

from http import HTTPStatus
from typing import Literal

Kind = Literal["bad_request", "unknown_series", "not_migrated", "no_access", "too_slow", "database_down"]

_STATUS: dict[Kind, HTTPStatus] = {"bad_request": HTTPStatus.BAD_REQUEST, "unknown_series": HTTPStatus.NOT_FOUND}


class ApiError(Exception):
    """The kind picks the page's heading, and the message is shown under it."""

    def __init__(self, kind: Kind, message: str) -> None:
        super().__init__(message)
        self.kind = kind
        self.status = _STATUS.get(kind, HTTPStatus.SERVICE_UNAVAILABLE)
