"""Which of a series' latest forecasts, or labels, were rejected."""

from typing import Annotated, Final, NamedTuple

import msgspec

WINDOW: Final = 20
_FEWEST: Final = 3
_LONGEST_MESSAGE: Final = 400


class Marks(NamedTuple):
    """Some more of a series' events of one kind."""

    series: str
    kind: Annotated[int, msgspec.Meta(ge=0, le=1)]
    marks: str  # oldest first: "x" was rejected, and "." was not
    cause: tuple[str, str] | None  # the reason and message of the last rejection among them


class Tally(msgspec.Struct, gc=False, array_like=True):
    """It exists only while one of the last WINDOW events was rejected."""

    marks: str = ""
    reason: str = ""
    message: str = ""
    is_raised: bool = False

    def add(self, marks: str, cause: tuple[str, str] | None) -> None:
        self.marks = (self.marks + marks)[-WINDOW:]
        if cause is not None:
            self.reason, self.message = cause[0], cause[1][:_LONGEST_MESSAGE]
        rejected, accepted_since = self.marks.count("x"), len(self.marks) - len(self.marks.rstrip("."))
        if accepted_since >= min(rejected, WINDOW // 2) or 4 * rejected <= len(self.marks):
            self.is_raised = False
        elif rejected >= _FEWEST and 2 * rejected > len(self.marks):
            self.is_raised = True

    def describe(self, kind: str) -> str:
        count, total = self.marks.count("x"), len(self.marks)
        share = f"{count} of its last {total} {kind}s were" if total > 1 else f"Its only {kind} was"
        return (
            f"{share} rejected, the latest as {self.reason}: {self.message} "
            "Once the cause is mended, `eci redrive` sends them through again."
        )
