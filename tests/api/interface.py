"""The public surface of the avmpi that is importable, as JSON: `python interface.py > interface-VERSION.json`."""

import dataclasses
import inspect
import json

import typer

import avmpi
from avmpi.cli.app import app


def parameters(function):
    """Each with its kind, and with `?` if it may be left out."""
    return [
        f"{each.name}:{each.kind.name.lower()}{'' if each.default is each.empty else '?'}"
        for each in inspect.signature(function).parameters.values()
    ]


def python_interface():
    calls, attributes = {}, []
    for name in avmpi.__all__:
        attributes.append(name)
        if inspect.isfunction(value := getattr(avmpi, name)) or dataclasses.is_dataclass(value):
            calls[name] = parameters(value)
        if dataclasses.is_dataclass(value):
            own = {*(field.name for field in dataclasses.fields(value)), *(n for n in dir(value) if n[0] != "_")}
            attributes += [f"{name}.{each}" for each in sorted(own)]
            calls |= {f"{name}.{n}": parameters(m) for n in sorted(own) if callable(m := getattr(value, n, 0))}
    return {"calls": calls, "attributes": attributes}


def flags(command, name):
    found = {name: " ".join(sorted(option for each in command.params for option in each.opts))}
    for word, below in getattr(command, "commands", {}).items():
        found |= flags(below, f"{name} {word}")
    return found


def interface():
    return python_interface() | {"flags": flags(typer.main.get_command(app), "avmpi")}


if __name__ == "__main__":
    print(json.dumps(interface(), indent=1))
