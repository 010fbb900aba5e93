"""Describe the public surface of whichever botwin is imported.

Run on a release, this writes the record that every later one is tested against:

    PYTHONPATH=<a checkout of the release> python tests/release/surface.py > <the record>
"""

import ast
import dataclasses
import inspect
import json
import pkgutil
import re
import textwrap
from enum import Enum
from importlib import import_module

import typer

PACKAGES = [
    *("acquisition", "attribution", "ax", "calibration"),
    *("models", "monitoring", "report", "twin"),
]
PROTOCOLS = {"__call__", "__enter__", "__exit__", "__iter__", "__len__", "__getitem__"}


def arguments(function):
    """List each argument's name and kind, and its default if it has one."""
    return [
        [each.name, each.kind.name]
        + ([] if each.default is each.empty else [re.sub(r" at 0x\w+", "", repr(each.default))])
        for each in inspect.signature(function).parameters.values()
    ]


def is_ours(thing):
    return (getattr(thing, "__module__", None) or "").startswith("botwin")


def assigned(kind):
    """Return the names that a class's methods set on ``self``."""
    return {
        node.attr
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(kind))))
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and getattr(node.value, "id", "") == "self"
    }


def describe(path, thing, found):
    if not inspect.isclass(thing):
        found["calls" if callable(thing) else "attributes"][path] = callable(thing) and arguments(
            thing
        )
        return
    ours = [each for each in thing.__mro__ if is_ours(each)]
    found["bases"][path] = sorted(
        each.__name__
        for each in thing.__mro__[1:]
        if not is_ours(each) or issubclass(each, BaseException)
    )
    if not issubclass(thing, BaseException):
        found["calls"][path] = arguments(thing)
    names = {name for each in ours for name in [*vars(each), *assigned(each)]}
    if dataclasses.is_dataclass(thing):
        names |= {each.name for each in dataclasses.fields(thing)}
    for name in sorted(names):
        if not name.startswith("_") or name in PROTOCOLS:
            member = getattr(thing, name, None)
            describe(f"{path}.{name}", member if inspect.isroutine(member) else None, found)


def public_names():
    for name in ["botwin", *(f"botwin.{each}" for each in PACKAGES)]:
        module = import_module(name)
        yield from ((f"{name}.{each}", getattr(module, each)) for each in module.__all__)
    for info in pkgutil.iter_modules(import_module("botwin.examples").__path__):
        module = import_module(f"botwin.examples.{info.name}")
        for name, thing in vars(module).items():
            defined_here = getattr(thing, "__module__", None) == module.__name__
            if not name.startswith("_") and (defined_here or name.isupper()):
                yield f"{module.__name__}.{name}", thing


def commands():
    """Describe each command as a call: its arguments in order, and its flags by keyword."""
    root = typer.main.get_command(import_module("botwin.cli.app").app)
    for name, command in {"": root, **root.commands}.items():
        listed = []
        for each in command.params:
            default = [] if each.required else [str(each.default)]
            if each.param_type_name == "argument":
                listed.append([each.name, "POSITIONAL_ONLY", *default])
            else:
                listed += [[flag, "KEYWORD_ONLY", *default] for flag in each.opts]
        yield f"$ botwin {name}".strip(), listed
        for each in command.params:
            for choice in type(each.default) if isinstance(each.default, Enum) else ():
                yield f"$ botwin {name} {each.opts[0]} {choice}", []


def twin_file():
    """Describe each table of the twin file as a call, with its keys by keyword."""
    for name, table in vars(import_module("botwin.cli.schema")).items():
        if is_ours(table) and hasattr(table, "model_fields"):
            yield (
                f"twin.toml {name}",
                [
                    [key, "KEYWORD_ONLY", *([] if each.is_required() else ["optional"])]
                    for key, each in table.model_fields.items()
                ],
            )


def surface():
    found = {"calls": dict([*commands(), *twin_file()]), "attributes": {}, "bases": {}}
    for path, thing in public_names():
        describe(path, thing, found)
    return found | {"attributes": dict.fromkeys(found["attributes"], True)}


if __name__ == "__main__":
    parts = [
        f'"{part}": {{\n' + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in rows.items()) + "\n}"
        for part, rows in surface().items()
    ]
    print("{\n" + ",\n".join(parts) + "\n}")
