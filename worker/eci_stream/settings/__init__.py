"""Settings: flags, then `ECI_*` variables, then `eci.toml`."""

from eci_stream.settings.model import Settings, Topics
from eci_stream.settings.sources import load_settings

__all__ = ["Settings", "Topics", "load_settings"]
