"""The methods by name: ours, and those that other packages add through an entry point."""

import functools
import pkgutil
from typing import TYPE_CHECKING, Final

from eci_stream.errors import EciError

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

    from eci_stream.calibration.method import Method

ENTRY_POINTS: Final = "eci_stream.methods"

# Each is imported on first use, so that the command starts fast.
BUILT_IN: Final = {
    "eci-auto": "auto2:METHOD",
    "eci-auto-1": "auto1:METHOD",
    "eci": "paper.eci:ECI",
    "eci-cutoff": "paper.eci:ECI_CUTOFF",
    "eci-integral": "paper.eci:ECI_INTEGRAL",
    "eci-printed": "paper.eci:ECI_PRINTED",
    "ogd": "paper.ogd:OGD",
    "sf-ogd": "paper.ogd:SF_OGD",
    "decay-ogd": "paper.ogd:DECAY_OGD",
    "aci": "paper.aci:ACI",
    "pid": "paper.pid:PID",
    "spci": "paper.spci:SPCI",
}


def method_names() -> tuple[str, ...]:
    return (*BUILT_IN, *sorted(_plug_ins()))


def is_installed(name: object) -> bool:
    return isinstance(name, str) and (name in BUILT_IN or name in _plug_ins())


@functools.cache
def method_named(name: str) -> "Method":
    if name in BUILT_IN:
        method: Method = pkgutil.resolve_name(f"eci_stream.calibration.{BUILT_IN[name]}")
        return method
    return _load(name)


def family_of(built_in: str) -> str:
    """The methods of one module differ only in their options, and so share their code."""
    return BUILT_IN[built_in].partition(":")[0]


def module_of_plug_in(name: str) -> str:
    return _plug_ins()[name][0].module


@functools.cache
def _plug_ins() -> dict[str, list["EntryPoint"]]:
    """None can take a built-in name: stored state would then be read by other arithmetic."""
    from importlib.metadata import entry_points

    found: dict[str, list[EntryPoint]] = {}
    for entry in entry_points(group=ENTRY_POINTS):
        if entry.name not in BUILT_IN:
            found.setdefault(entry.name, []).append(entry)
    return found


def _load(name: str) -> "Method":
    from eci_stream.calibration.method import Method

    entry, *rivals = _plug_ins()[name]
    if rivals:
        raise EciError(f"Two plug-ins add the method {name}: {entry.value} and {rivals[0].value}. Uninstall one.")
    try:
        method = entry.load()
    except Exception as error:
        raise EciError(f"The plug-in for method {name}, {entry.value}, does not load: {error!r}.") from error
    if not isinstance(method, Method):
        raise EciError(f"The plug-in for method {name}, {entry.value}, is not an eci_stream.plugin.Method.")
    return method
