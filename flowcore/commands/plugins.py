"""`flowcore plugins` and `flowcore schema`."""

import json
import logging
import textwrap

from flowcore.errors import InputError, suggest
from flowcore.flow.schema import flow_schema, parameter_rows, summary
from flowcore.registry import registry
from flowcore.terminal import say, say_table


def plugins(name: str | None) -> None:
    found = registry()
    for problem in found.problems:
        logging.getLogger("flowcore").warning(problem)
    if name is None:
        for kind, classes in found.classes.items():
            say(f"{kind.capitalize()}s:")
            say_table(((key, summary(plugin)) for key, plugin in classes.items()), "  ")
        say("`flowcore plugins NAME` shows one's parameters.")
        return
    matches = [(kind, classes[name]) for kind, classes in found.classes.items() if name in classes]
    if not matches:
        names = [key for classes in found.classes.values() for key in classes]
        raise InputError(f"there is no solver, stage or format {name!r}. {suggest(name, names)}")
    for kind, plugin in matches:
        say(f"{name}: a {kind} from {found.packages[plugin]}\n{summary(plugin)}\n")
        models = (plugin.Reading, plugin.Writing) if kind == "format" else (plugin,)
        rows = {row[0]: row for model in reversed(models) for row in parameter_rows(model)}
        for key, values, default, meaning in rows.values():
            say(f"  {key} ({values}; {default if default == 'required' else f'default {default}'})")
            say(textwrap.indent(textwrap.fill(meaning, 88), "      "))


def schema() -> None:
    print(json.dumps(flow_schema(), indent=1))
