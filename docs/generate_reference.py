"""Writes reference.md from the schemas of the built-in stages and solvers. Run by `make docs`."""

from pathlib import Path

from pydantic import BaseModel

from flowcore.flow.model import Settings
from flowcore.flow.schema import parameter_rows, summary
from flowcore.formats.segy.reading import HeaderWord
from flowcore.geometry.specification import AxisSpecification
from flowcore.registry import registry

_PARTS = {"read": ("A header's place", HeaderWord), "bin": ("An axis", AxisSpecification)}


def _table(model: type[BaseModel]) -> list[str]:
    rows = [
        f"| `{key}` | {kind} | {'' if default == 'null' else default} | {meaning} |"
        for key, kind, default, meaning in parameter_rows(model)
    ]
    return ["| Key | Type | Default | Meaning |", "|---|---|---|---|", *rows, ""] if rows else []


def reference() -> str:
    lines = ["# Flow reference", ""]
    lines += ["Generated from the schemas by `make docs`. [Flows](flows.md) has the rules.", ""]
    lines += ["## Top level", "", *_table(Settings)]
    for kind in ("stage", "solver"):
        lines += [f"## {kind.capitalize()}s", ""]
        for name, plugin in registry().classes[kind].items():
            if registry().packages[plugin].split()[0] == "flowcore":
                lines += [f"### {name}", "", summary(plugin), "", *_table(plugin)]
                if name in _PARTS:
                    lines += [f"{_PARTS[name][0]}:", "", *_table(_PARTS[name][1])]
    lines += ["## Formats", "", "| Name | Endings | What it is |", "|---|---|---|"]
    for name, kind in registry().classes["format"].items():
        if registry().packages[kind].split()[0] == "flowcore":
            lines.append(f"| `{name}` | {' '.join(kind.suffixes).strip()} | {summary(kind)} |")
    return "\n".join([*lines, ""])


if __name__ == "__main__":
    Path(__file__).with_name("reference.md").write_text(reference(), encoding="utf-8")
