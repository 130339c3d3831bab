"""Describes the names that a user's program can rely on: the Python API, the flags and the settings."""

import inspect
import typing

import click

import eci_stream
from eci_stream.cli import main
from eci_stream.settings import Settings


def _parameters(function):
    described = {}
    for position, (name, parameter) in enumerate(inspect.signature(function).parameters.items()):
        described[name] = {} if parameter.kind is parameter.KEYWORD_ONLY else {"position": position}
        if parameter.default is not parameter.empty:
            described[name]["default"] = repr(parameter.default)
    return described


def _public(thing):
    if options := typing.get_args(thing):
        return {"keys": dict.fromkeys(sorted({key for option in options for key in _public(option)["keys"]}), True)}
    if typing.is_typeddict(thing):
        return {"keys": dict.fromkeys(sorted(thing.__annotations__), True)}
    if not inspect.isclass(thing):
        return {"parameters": _parameters(thing)}
    if issubclass(thing, Exception):
        return {"bases": {base.__name__: True for base in thing.__mro__}}
    members = {name: member for name, member in inspect.getmembers(thing, inspect.isroutine) if name[0] != "_"}
    return {"parameters": _parameters(thing), "methods": {name: _parameters(m) for name, m in members.items()}}


def _flags(command):
    described = {}
    for parameter in command.params:
        facts = {"takes_value": not getattr(parameter, "is_flag", False)}
        # Only what is allowed is listed, so that a later release may allow more.
        facts |= {"repeatable": True} if parameter.multiple else {}
        facts |= {} if parameter.required else {"optional": True}
        facts |= {f"choice {choice}": True for choice in getattr(parameter.type, "choices", ())}
        described |= dict.fromkeys(parameter.opts if isinstance(parameter, click.Option) else ["argument"], facts)
    return described


def surface():
    context = click.Context(main)
    settings = Settings().model_dump(mode="json")
    return {
        "python": {name: _public(getattr(eci_stream, name)) for name in eci_stream.__all__},
        "flags": {name: _flags(main.get_command(context, name)) for name in main.list_commands(context)},
        "settings": dict.fromkeys([*settings, *(f"limits.{name}" for name in settings["limits"])], True),
    }
