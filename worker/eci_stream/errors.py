"""The errors and the warning that users see. Each message is a sentence that names the cause."""


class EciError(Exception):
    """Something failed, or is unsafe to go on with. The command exits with 1."""


class InputError(EciError, ValueError):
    """An option, setting, file or value is wrong. The command exits with 2."""


class FeedWarning(UserWarning):
    """A series' intervals will be wrong until a setting or the feed changes. `reason` is a stable code."""

    def __init__(self, series: str | None, reason: str, message: str) -> None:
        super().__init__(series, reason, message)
        self.series, self.reason, self.message = series, reason, message

    def __str__(self) -> str:
        return self.message if self.series is None else f"Series {self.series!r}: {self.message}"
