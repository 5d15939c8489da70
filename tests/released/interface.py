"""Describes the public interface of the installed flowcore.

To pin a release, run with that release installed: `python interface.py > VERSION/interface.json`.
"""

import dataclasses
import inspect
import json

import pydantic
import typer

import flowcore
import flowcore.diagnostics
import flowcore.numerics
import flowcore.testing
import flowcore_tnn
from flowcore import cli
from flowcore.flow.model import Settings
from flowcore.flow.schema import parameter_rows
from flowcore.registry import registry


def shown(default):
    if default is inspect.Parameter.empty:
        return "required"
    return "made" if "object at" in repr(default) else repr(default)


def arguments(function):
    """Each one's default, after its place if it may be given by place."""
    return {
        name: [None if each.kind > each.POSITIONAL_OR_KEYWORD else place, shown(each.default)]
        for place, (name, each) in enumerate(inspect.signature(function).parameters.items())
    }


def members(kind):
    inherited = {*dir(pydantic.BaseModel), *dir(Exception), *dir(type(kind))}
    found = {}
    for name in (name for name in dir(kind) if name[0] != "_" and name not in inherited):
        value = inspect.getattr_static(kind, name)
        if isinstance(value, classmethod) or inspect.isfunction(value):
            found[name] = arguments(getattr(kind, name))
        else:
            found[name] = {"value": value} if isinstance(value, str | bool) else {}
    return found | ({"__init__": arguments(kind)} if dataclasses.is_dataclass(kind) else {})


def interface():
    found = {}
    modules = [flowcore, flowcore.diagnostics, flowcore.numerics, flowcore.testing, flowcore_tnn]
    modules += [
        getattr(flowcore, name) for name in ("headers", "toolkit") if hasattr(flowcore, name)
    ]
    for module in modules:
        for name in module.__all__:
            value = getattr(module, name)
            described = arguments(value) if inspect.isfunction(value) else {}
            found[f"{module.__name__}.{name}"] = (
                members(value) if inspect.isclass(value) else described
            )
    models = {"flow": Settings}
    for kind in ("solver", "stage"):
        ours = [c for c in registry().classes[kind].values() if c.__module__.startswith("flowcore")]
        models |= {f"{kind} {each.name}": each for each in ours}
    for place, model in models.items():
        found[place] = {key: [None, default] for key, _, default, _ in parameter_rows(model)}
    for name, command in typer.main.get_command(cli.app).commands.items():
        flags = {flag: [None, str(each.default)] for each in command.params for flag in each.opts}
        found[f"command {name}"] = {flag: value for flag, value in flags.items() if flag[0] == "-"}
    return found


if __name__ == "__main__":
    lines = [f" {json.dumps(place)}: {json.dumps(names)}" for place, names in interface().items()]
    print("{\n" + ",\n".join(lines) + "\n}")
