"""Where settings come from, and errors that say where a wrong one was set."""

import codecs
import difflib
import os
import re
import tomllib
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Final

from pydantic import SecretStr, ValidationError

from eci_stream.calibration.spec import Calibration
from eci_stream.errors import InputError
from eci_stream.settings.mapping import ForecastMapping, LabelMapping
from eci_stream.settings.model import CALIBRATION_KEYS, LimitSettings, Settings
from eci_stream.settings.secret_files import SUFFIX, FileSecret

FILE_VERSION: Final = 1

_DEFAULT_FILE: Final = Path("eci.toml")
_METHOD_OPTIONS: Final = frozenset(CALIBRATION_KEYS) - Calibration().to_dict().keys()
_SECRETS: Final = tuple(name for name, field in Settings.model_fields.items() if field.annotation == SecretStr | None)
_KEYS: Final = frozenset((*Settings.model_fields, *(name + SUFFIX for name in _SECRETS)))


def load_settings(config: Path | str | None = None, **flags: Any) -> Settings:
    """Read the settings. A keyword wins over `ECI_*`, which wins over the file; None means not given."""
    path = config or os.environ.get("ECI_CONFIG") or (_DEFAULT_FILE if _DEFAULT_FILE.exists() else None)
    values = _read_file(Path(path)) if path else {}
    places = dict.fromkeys(values, f"in {path}")
    environment = _read_environment()
    flags = {name: value for name, value in flags.items() if value is not None}
    _check_keys(flags, _KEYS, "")
    secrets = _take_secrets((flags, "{key}"), (environment, "ECI_{KEY}"), (values, "{key} in the settings file"))
    _drop_other_methods_tuning(values, environment, flags)
    for layer, place in ((environment, "in ECI_{}"), (flags, "")):
        _override(values, layer)
        places |= {name: place.format(name.upper() + "_*" * (name == "limits")) for name in layer}
    try:
        return Settings.model_validate(values | secrets)
    except ValidationError as error:
        raise InputError(_describe(error, places)) from None


def _take_secrets(*layers: tuple[dict[str, Any], str]) -> dict[str, Any]:
    """Each secret from the first layer that has it or its file. The layers lose their `*_file` keys."""
    secrets: dict[str, Any] = {}
    for layer, spelling in layers:
        for name in _SECRETS:
            plain, in_file = (spelling.format(key=key, KEY=key.upper()) for key in (name, name + SUFFIX))
            path = layer.pop(name + SUFFIX, None)
            if path is not None and name in layer:
                raise InputError(f"Both {plain} and {in_file} are set. Keep one.")
            if name not in secrets and (path is not None or name in layer):
                secrets[name] = layer[name] if path is None else FileSecret(path, in_file)
    return secrets


def _drop_other_methods_tuning(file: dict[str, Any], environment: dict[str, Any], flags: dict[str, Any]) -> None:
    """A rate means something else to each method, so tuning goes when a flag or variable replaces its method.

    Tuning that names no method is for the one that it inherits, or else for the first that is named above it.
    """
    chosen = flags.get("method", environment.get("method"))
    if chosen is None:
        return
    inherited = file.get("method", environment.get("method", chosen))
    for table in (file, environment, *file.get("series", {}).values()):
        if table.get("method", inherited) != chosen:
            for option in _METHOD_OPTIONS:
                table.pop(option, None)


def _override(values: dict[str, Any], layer: dict[str, Any]) -> None:
    """A higher layer wins over per-series rules too, except with what a rule on another method cannot take."""
    method = values.get("method")
    for rule in values.get("series", {}).values():
        on_another_method = "method" not in layer and rule.get("method", method) != method
        for name in layer:
            opts_out = name == "quantiles" and rule.get(name) == []
            if not (on_another_method and (name in _METHOD_OPTIONS or opts_out)):
                rule.pop(name, None)
    limits = values.get("limits", {}) | dict(layer.get("limits", {}))
    values.update(layer, limits=limits)


def _read_environment() -> dict[str, Any]:
    def given(names: Iterable[str], prefix: str) -> dict[str, Any]:
        return {name: value for name in names if (value := os.environ.get(prefix + name.upper()))}

    values = given(_KEYS - {"series", "limits", "input"}, "ECI_")
    for flag, value in given(("level", "quantile"), "ECI_").items():  # named like the flags
        values.setdefault(f"{flag}s", value)
    if limits := given(LimitSettings.model_fields, "ECI_LIMITS_"):
        values["limits"] = limits
    return values


def _read_file(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
        text = raw.decode("utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
        text = re.sub(r"\r+\n|\r", "\n", text)
        values = tomllib.loads(text)
    except OSError as error:
        raise InputError(f"Cannot read the settings file {path}: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path} is not UTF-8 on line {line}. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}. {_toml_advice(text, str(error))}") from None

    _check_version(path, values.pop("version", FILE_VERSION))
    _check_keys(values, _KEYS, f" in {path}")
    if not isinstance(values.get("limits", {}), dict):
        raise InputError(f"limits in {path} must be a table: write [limits] above its keys.")
    _check_keys(values.get("limits", {}), LimitSettings.model_fields, f" under [limits] in {path}")
    _check_mappings(values.get("input", {}), path)
    rules = values.get("series", {})
    if not isinstance(rules, dict) or not all(isinstance(rule, dict) for rule in rules.values()):
        raise InputError(f'Each series rule in {path} must be a table named by a glob, such as [series."nsw/*"].')
    for glob, rule in rules.items():
        _check_keys(rule, CALIBRATION_KEYS, f' under [series."{glob}"] in {path}')
    return values


def _check_mappings(tables: Any, path: Path) -> None:
    known = {"forecasts": ForecastMapping.model_fields, "labels": LabelMapping.model_fields}
    if not isinstance(tables, dict) or not all(role in known and isinstance(tables[role], dict) for role in tables):
        raise InputError(f"A mapping in {path} must be the table [input.forecasts] or [input.labels].")
    for role, table in tables.items():
        for key in table.keys() - known[role].keys():
            hint = f"That table takes {', '.join(known[role])}."
            if key in Settings.model_fields:
                hint = "It belongs at the top of the file, above every table."
            raise InputError(f"Unknown setting {key!r} under [input.{role}] in {path}. {hint}")


def _toml_advice(text: str, error: str) -> str:
    """Pasting from a page or a word processor brings characters that look like spaces and quotes."""
    if place := re.search(r"line (\d+), column (\d+)", error):
        line = text.split("\n")[int(place[1]) - 1]
        for character in line[int(place[2]) - 1 :][:1]:
            what = f"U+{ord(character):04X} {unicodedata.name(character, '')}".strip()
            if character != " " and unicodedata.category(character) in ("Zs", "Zl", "Zp", "Cf"):
                return f"There is an invisible character there ({what}). Delete it, or type a plain space."
            if unicodedata.category(character) in ("Pi", "Pf"):
                return f'There is a curly quote there ({what}). Type a straight one: ".'
    return 'Text and globs need quotes, as in [series."nsw/*"].'


def _check_version(path: Path, version: object) -> None:
    if version not in (FILE_VERSION, str(FILE_VERSION)):
        is_later = re.fullmatch(r"[0-9]{1,9}", str(version)) and int(str(version)) > FILE_VERSION
        advice = "Upgrade eci-stream." if is_later else f"Write version = {FILE_VERSION}."
        raise InputError(f"{path} has version {version!r}; this release reads version {FILE_VERSION}. {advice}")


def _check_keys(given: Iterable[str], known: Iterable[str], place: str) -> None:
    known = list(known)
    for key in given:
        if key in known:
            continue
        if key in _KEYS:
            hint = "It belongs at the top of the file, above every table."
        elif key in LimitSettings.model_fields:
            hint = "It belongs under [limits]."
        elif close := difflib.get_close_matches(key.lower(), known, n=1):
            hint = f"Did you mean {close[0]!r}?"
        else:
            hint = "docs/configuration.md lists the settings."
        raise InputError(f"Unknown setting {key!r}{place}. {hint}")


def _describe(error: ValidationError, places: dict[str, str]) -> str:
    """The first problem as a sentence. It never repeats the value, which may be a secret."""
    problem = error.errors()[0]
    if isinstance(cause := problem.get("ctx", {}).get("error"), InputError):
        if problem["loc"][:1] == ("input",):
            return f"In [input.{problem['loc'][1]}]: {cause}"
        return str(cause) + (_whose_quantiles(str(cause), places) if "gives no quantiles" in str(cause) else "")
    name = ".".join(part for part in problem["loc"] if isinstance(part, str))
    place = places.get(str(problem["loc"][0]), "")
    if problem["type"] == "string_pattern_mismatch":
        wanted = "should hold only letters, digits, dots, dashes and underscores, as Kafka's names do"
    else:
        wanted = problem["msg"].split(" ", 1)[1]
    return " ".join(filter(None, ("The setting", name, place, f"{wanted}.")))


def _whose_quantiles(message: str, places: dict[str, str]) -> str:
    """The method and the quantiles may be set far apart. Dropping them in silence would break whoever reads them."""
    place = places.get("quantiles")
    where = "" if place is None else f" The quantiles are set {place or 'by --quantile'}."
    if places.get("method") in ("", "in ECI_METHOD"):
        return where + ("" if place == "" else " ECI_QUANTILES='[]' turns them off for one run.")
    return where + (" A rule turns them off with quantiles = []." if message.startswith("In [series") else "")
