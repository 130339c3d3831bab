"""Users' text, made safe to show on a terminal."""


def printable(text: str) -> str:
    """Escapes control characters, which could otherwise move the cursor or forge a line."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
