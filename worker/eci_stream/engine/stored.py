"""What every stored format shares: a version, and one error for what cannot be read."""

from eci_stream.calibration.spec import UnknownMethod
from eci_stream.errors import EciError


class StateError(EciError):
    """Stored state cannot be used."""


def check_version(what: str, version: object, newest: int) -> None:
    if not isinstance(version, int) or version < 1:
        raise damaged(what, "it has no format version")
    if version > newest:
        raise StateError(
            f"A stored {what} has format {version}, from a newer release; this one reads up to format {newest}. "
            "Upgrade eci-stream."
        )


def damaged(what: str, cause: object) -> StateError:
    if isinstance(cause, UnknownMethod):
        return StateError(
            f"A stored {what} uses the method {cause.args[0]!r}, whose plug-in is not installed here. "
            "Nothing has been changed: install the package that adds it."
        )
    return StateError(f"A stored {what} is damaged: {cause}.")
