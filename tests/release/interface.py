"""Describes the public signatures and flags as plain data, and compares two such records.

``python -m tests.release.interface FILE`` writes the record of the installed package, once for each release.
"""

import inspect
import json
import sys
from pathlib import Path

import typer

import torchft as ft
from torchft.cli.app import app

OPERATORS = {f"__{name}__" for name in ("add", "radd", "sub", "rsub", "mul", "rmul", "truediv", "rtruediv")}
OPERATORS |= {"__init__", "__matmul__", "__neg__", "__pow__", "__len__"}
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


def parameters(function):
    """``[name, kind, default]`` for each argument. The default is None if the argument is required."""
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def members(name, cls):
    """What a class defines or inherits from this package. A property has no parameters."""
    record = {name: None}
    for owner in reversed(cls.__mro__):
        if not owner.__module__.startswith("torchft"):
            continue
        for key, member in vars(owner).items():
            function = getattr(member, "__func__", member)
            if key.startswith("_") and key not in OPERATORS:
                continue
            if inspect.isfunction(function):
                record[f"{name}.{key}"] = parameters(function)
            elif isinstance(member, property) or key in getattr(cls, "_fields", ()):
                record[f"{name}.{key}"] = None
    return record


def names():
    things = {}
    for name in ft.__all__:
        thing = getattr(ft, name)
        if inspect.ismodule(thing):
            things |= {f"{name}.{key}": getattr(thing, key) for key in thing.__all__}
        else:
            things[name] = thing
    record = {}
    for name, thing in things.items():
        record |= members(name, thing) if inspect.isclass(thing) else {name: parameters(thing)}
    return record


# Defaults that changed only so that `denoise` gives a better estimate.
BETTERED = {("correlated", "False", "None")}


def flags():
    root, record = typer.main.get_command(app), {}
    for name, command in {"torchft": root, **root.commands}.items():
        for flag in command.params:
            for spelling in (*flag.opts, *flag.secondary_opts):
                record[f"{name} {spelling}"] = [flag.nargs, flag.multiple, flag.required, repr(flag.default)]
    return record


def breaks(old, new):
    """Why a call that suits the ``old`` parameters may fail with the ``new`` ones, or None."""
    by_name = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if kind in VARIADIC:
            continue  # the tests of behaviour cover what passes through these
        if name not in by_name:
            return f"{name} is gone"
        new_place, new_kind, new_default = by_name[name]
        if kind == "POSITIONAL_OR_KEYWORD" and (new_place, new_kind) != (place, kind):
            return f"{name} has moved"
        if default is not None and new_default != default and (name, default, new_default) not in BETTERED:
            return f"the default of {name} has changed"
    known = {name for name, _, _ in old}
    required = [name for name, kind, default in new if name not in known and default is None and kind not in VARIADIC]
    return f"{required[0]} is new and required" if required else None


if __name__ == "__main__":
    sections = []
    for title, record in {"names": names(), "flags": flags()}.items():
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in sorted(record.items())]
        sections.append(f'"{title}": {{\n' + ",\n".join(lines) + "\n}")
    Path(sys.argv[1]).write_text("{" + ",\n".join(sections) + "}\n")
