"""The two errors that users see. Each message is a sentence that names the cause."""


class EciError(Exception):
    """Something failed, or is unsafe to go on with. The command exits with 1."""


class InputError(EciError, ValueError):
    """An option, setting, file or value is wrong. The command exits with 2."""
