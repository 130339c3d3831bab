"""Tokens from the user's own code, named by import path.

What it raises may hold a secret that we do not know of, so only the error's type and place are told.
"""

import asyncio
import inspect
import pkgutil
import time
import traceback
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Final

from eci_stream.kafka.tokens import LoginFailure, LoginRefused, Token, is_token
from eci_stream.settings.login import is_extension

_MILLISECONDS_FROM: Final = 1e11  # the year 5138 in seconds, and 1973 in milliseconds


class TokenProvider:
    """A function, or a class or object with `token()` as kafka-python and aiokafka have them."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._provider: Any = None
        self.name = f"The token provider {path}"

    def fetch(self) -> Token:
        provider = self._provider or self._load()
        try:
            self._provider = provider() if inspect.isclass(provider) else provider
            given = getattr(self._provider, "token", self._provider)()
            given = asyncio.run(given) if inspect.iscoroutine(given) else given
            extensions: Any = getattr(self._provider, "extensions", dict)() or {}
        except BaseException as error:  # in this thread, even SystemExit ends nothing but the attempt
            if isinstance(error, TypeError) and error.__traceback__ and error.__traceback__.tb_next is None:
                raise LoginRefused(f"{self.name} must take no arguments.") from None
            raise LoginFailure(f"{self.name} raised {_describe(error)}.") from None
        text, expiry = given if isinstance(given, tuple) and len(given) == 2 else (given, None)
        if not is_token(text) or not isinstance(expiry, int | float | datetime | None):
            raise LoginRefused(f"{self.name} must return a token with no space or line break, or (token, expiry).")
        if not isinstance(extensions, Mapping) or not all(is_extension(*pair) for pair in extensions.items()):
            raise LoginRefused(f"{self.name} must give extensions as a dict, with names of letters and ASCII values.")
        return Token(text, None if expiry is None else _epoch_seconds(expiry) - time.time(), dict(extensions))

    def _load(self) -> Any:
        try:
            provider = pkgutil.resolve_name(self._path)
        except ModuleNotFoundError as error:
            advice = f"there is no module {error.name}. Install it, or put its folder on PYTHONPATH"
            raise LoginRefused(f"{self.name} cannot be imported: {advice}.") from None
        except BaseException as error:
            is_absent = isinstance(error, AttributeError) and error.name == self._path.rpartition(":")[2]
            why = "its module has no such name" if is_absent else _describe(error)
            raise LoginRefused(f"{self.name} cannot be imported: {why}.") from None
        if not callable(getattr(provider, "token", None if inspect.isclass(provider) else provider)):
            raise LoginRefused(f"{self.name} is not a function, and has no method token().")
        return provider


def _epoch_seconds(expiry: float | datetime) -> float:
    if isinstance(expiry, datetime):
        return expiry.replace(tzinfo=expiry.tzinfo or UTC).timestamp()  # Google's are in UTC, and name no zone
    return expiry / 1000 if expiry > _MILLISECONDS_FROM else expiry  # AWS's are in milliseconds


def _describe(error: BaseException) -> str:
    if isinstance(error, SyntaxError):
        file, line = error.filename or "", error.lineno
    else:
        file, line, *_ = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__} at {Path(file).name} line {line}"
