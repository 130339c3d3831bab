"""What another package needs to add a method. These names are public."""

from eci_stream.calibration.compiler import Floats, compiled
from eci_stream.calibration.method import Forecast, Label, Method, Setup

__all__ = ["Floats", "Forecast", "Label", "Method", "Setup", "compiled"]
