"""`eci`, with an audit writer that keeps neither `eci.latest` nor `eci.health`."""

import asyncio

from eci_stream.audit.following import Follower
from eci_stream.cli import main

if __name__ == "__main__":
    Follower.run = lambda *_: asyncio.Event().wait()
    main()
