"""Secrets that are kept in files, as Kubernetes, Docker and Vault hand them over."""

import logging
from pathlib import Path
from typing import Final

from pydantic import SecretStr

from eci_stream.errors import InputError

log = logging.getLogger(__name__)

SUFFIX: Final = "_file"

_MOST_BYTES: Final = 65_536


class FileSecret(SecretStr):
    """Read again at every use, so that a rotation needs no restart.

    `setting` stands for the file in messages. Its path never does, since the secret may have been given in its place.
    """

    def __init__(self, path: object, setting: str) -> None:
        if not isinstance(path, str | Path) or "\0" in str(path):
            raise InputError(f"{setting} must be the path of a file.")
        self.path = Path(path).absolute()  # not resolved: Kubernetes rotates a secret by moving a link
        self._setting = setting
        self._has_warned = False
        super().__init__(self._read())
        self.can_be_read_again = self.path.is_file()  # a pipe cannot

    def get_secret_value(self) -> str:
        if self.can_be_read_again:
            try:
                self._secret_value, self._has_warned = self._read(), False
            except InputError as error:
                if not self._has_warned:
                    log.warning("%s Its last content stays in use.", error)
                self._has_warned = True
        return self._secret_value

    def _read(self) -> str:
        file = f"The file that {self._setting} names"
        try:
            with self.path.open("rb") as stream:
                raw = stream.read(_MOST_BYTES + 1)
            if len(raw) > _MOST_BYTES:
                raise InputError(f"{file} is larger than {_MOST_BYTES // 1024} KiB. It should hold the secret alone.")
            secret = raw.decode("utf-8-sig").rstrip("\r\n")
        except OSError as error:
            raise InputError(f"{file} cannot be read: {error.strerror}.") from None
        except UnicodeDecodeError:
            raise InputError(f"{file} is not UTF-8 text.") from None
        if not secret:
            raise InputError(f"{file} is empty.")
        if any(character in secret for character in "\r\n\0"):
            raise InputError(f"{file} is not one line of text. It should hold the secret alone.")
        return secret
