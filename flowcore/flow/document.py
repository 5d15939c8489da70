"""Reads a flow's YAML into plain values, with their lines, and fills in its variables.

PyYAML only parses here. Its constructors are not used: they read `1e-3` as text, `010` as octal
and `no` as false, and let a repeated key overwrite the first.
"""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from flowcore.errors import InputError, suggest
from flowcore.flow.scalars import Spelled, spelled, spelling
from flowcore.formats.text import UNREADABLE, read_text

MAX_BYTES, MAX_VALUES, MAX_DEPTH, MAX_TEXT = 1_000_000, 100_000, 30, 100_000
_VARIABLE = re.compile(r"\$\$\{|\$\{([^{}]*)\}|\$\{")
_CORE_TAGS = {f"tag:yaml.org,2002:{kind}" for kind in ("str", "seq", "map", "int", "float", "bool")}

Place = tuple[str | int, ...]


class Document:
    """`content` is the flow with its variables filled in; `at` names the line of any part of it."""

    def __init__(self, path: Path, overrides: Mapping[str, object]) -> None:
        self.path = path
        self._lines: dict[Place, int] = {(): 1}
        self._values = 0
        self.variables: dict[str, Any] = {}
        root = self._parse(read_text(path, "flow", MAX_BYTES))
        if not isinstance(root, yaml.MappingNode):
            raise InputError(
                f"{path}:1: a flow is a mapping with `stages`, a list that starts with "
                "`- read: {path: shots.sgy}`."
            )
        entries = self._entries(root, ())
        self._declare(entries.pop("vars", None), overrides)
        self.content = {key: self._convert(node, (key,)) for key, node in entries.items()}

    def at(self, place: Place) -> str:
        while place not in self._lines:
            place = place[:-1]
        return f"{self.path}:{self._lines[place]}"

    def _error(self, node: yaml.Node, message: str) -> InputError:
        return InputError(f"{self.path}:{node.start_mark.line + 1}: {message}")

    def _parse(self, text: str) -> yaml.Node | None:
        for number, line in enumerate(text.split("\n"), 1):
            if re.match(r" *\xa0", line):
                raise InputError(
                    f"{self.path}:{number}: a no-break space indents this line. Use spaces."
                )
        try:
            return yaml.compose(text, yaml.BaseLoader)
        except RecursionError:
            raise InputError(
                f"{self.path}: nested more than {MAX_DEPTH} deep. Flatten it."
            ) from None
        except yaml.reader.ReaderError as error:
            number = text.count("\n", 0, error.position) + 1
            raise InputError(f"{self.path}:{number}: a control character. Remove it.") from None
        except yaml.MarkedYAMLError as error:
            number = error.problem_mark.line if error.problem_mark else 0
            line = [*text.split("\n"), ""][number]
            remedy = "Check the indentation, brackets and quotes here and just above."
            if "\t" in line:
                raise InputError(
                    f"{self.path}:{number + 1}: YAML allows no tab here. Use spaces."
                ) from None
            if re.search(r"""[{\[,:]\s*[^\s"']*\$\{""", line):
                remedy = 'Inside { } or [ ], put quotes round a variable: "${name}".'
            if "escape" in str(error.problem):
                remedy = "Put single quotes round text with backslashes."
            problem = ", ".join(filter(None, (error.context, error.problem)))
            raise InputError(
                f"{self.path}:{number + 1}: not valid YAML: {problem}. {remedy}"
            ) from None
        except (ValueError, OverflowError) as error:
            raise InputError(f"{self.path}: not valid YAML: {error}. Check its escapes.") from None

    def _declare(self, node: yaml.Node | None, overrides: Mapping[str, object]) -> None:
        if isinstance(node, yaml.MappingNode):
            declared = self._entries(node, ("vars",))
        elif node is None or node.value in ("", "null", "~"):
            declared = {}
        else:
            raise self._error(node, "`vars` is a mapping of names to values, like `survey: land`.")
        for name in overrides.keys() - declared.keys():
            hint = suggest(name, declared) if declared else "Declare it under `vars`."
            raise InputError(f"{self.at(('vars',))}: the flow has no variable {name!r}. {hint}")
        for name, default in declared.items():
            if name not in overrides:
                self.variables[name] = self._convert(default, ("vars", name))
            elif isinstance(value := overrides[name], str | Path):
                plain = isinstance(value, str) and value not in ("", "~")
                self.variables[name] = spelled(str(value), None, plain)
            else:
                self.variables[name] = value

    def _visit(self, node: yaml.Node, place: Place) -> None:
        self._values += 1
        if self._values > MAX_VALUES or len(place) > MAX_DEPTH:
            raise self._error(
                node,
                f"the flow expands to more than {MAX_VALUES:,} values or {MAX_DEPTH} levels. "
                "Remove aliases (*name) that repeat or contain themselves.",
            )
        if node.tag not in _CORE_TAGS:
            raise self._error(node, f"the tag {node.tag!r} is not allowed. Give a plain value.")

    def _entries(self, node: yaml.MappingNode, place: Place) -> dict[str, yaml.Node]:
        self._visit(node, place)
        merged: dict[str, yaml.Node] = {}
        own: dict[str, yaml.Node] = {}
        for key, value in node.value:
            self._visit(key, place)
            if not isinstance(key, yaml.ScalarNode):
                raise self._error(
                    key, 'a key must be a name. Put quotes round a variable: "${name}".'
                )
            name = spelling(self._text(key, plain=False))
            if name == "<<" and isinstance(value, yaml.MappingNode):
                merged |= self._entries(value, (*place, name))
            elif name in own:
                first = self._lines[(*place, name)]
                raise self._error(
                    key, f"the key {name!r} is repeated (first on line {first}). Keep one."
                )
            else:
                own[name] = value
                self._lines[(*place, name)] = key.start_mark.line + 1
        return merged | own

    def _convert(self, node: yaml.Node, place: Place) -> Any:
        self._lines.setdefault(place, node.start_mark.line + 1)
        if isinstance(node, yaml.MappingNode):
            return {k: self._convert(v, (*place, k)) for k, v in self._entries(node, place).items()}
        self._visit(node, place)
        if isinstance(node, yaml.SequenceNode):
            return [self._convert(item, (*place, i)) for i, item in enumerate(node.value)]
        return self._text(node, plain=getattr(node, "style", None) is None)

    def _text(self, node: yaml.Node, plain: bool) -> Any:
        """A scalar. A variable goes in as a value, and what it holds is not searched again."""
        if UNREADABLE in node.value:
            raise self._error(
                node, "this line is not UTF-8 or UTF-16 text. Save the flow as UTF-8."
            )

        def value_of(name: str) -> Any:
            if name not in self.variables:
                hint = (
                    suggest(name, self.variables) if self.variables else "Declare it under `vars`."
                )
                raise self._error(node, f"unknown variable {name!r}. {hint}")
            return self.variables[name]

        def text_of(match: re.Match[str]) -> str:
            if match[0] == "$${":
                return "${"
            if match[1] is None:
                raise self._error(node, "a variable lacks its closing brace. Write ${name}.")
            if (value := value_of(match[1])) is None or isinstance(value, list | dict):
                raise self._error(
                    node, f"the variable {match[1]!r} has no single value. Set {match[1]}=..."
                )
            return spelling(value)

        matches = list(_VARIABLE.finditer(node.value))
        if not matches:
            return spelled(node.value, self.path.parent, plain)
        leading = matches[0][1] if matches[0].start() == 0 else None
        if leading is not None and matches[0].end() == len(node.value):
            self._values += _size(value_of(leading))
            self._visit(node, ())
            return value_of(leading)
        if sum(len(text_of(match)) for match in matches) > MAX_TEXT:
            raise self._error(node, f"this value grows past {MAX_TEXT:,} characters. Shorten it.")
        first = spelled("", self.path.parent) if leading is None else value_of(leading)
        folder = first.folder if isinstance(first, Spelled) else None
        return spelled(_VARIABLE.sub(text_of, node.value), folder)


def with_variables(flow: Mapping[str, Any], overrides: Mapping[str, object]) -> dict[str, Any]:
    """A copy of a flow that a program holds, with each `${name}` in its text filled in."""
    declared = flow.get("vars") or {}
    if not isinstance(declared, Mapping):
        raise InputError("the flow: `vars` is a mapping of names to values.")
    for name in overrides.keys() - declared.keys():
        raise InputError(f"the flow has no variable {name!r}. {suggest(name, declared)}")
    variables = {**declared, **overrides}

    def value_of(match: re.Match[str]) -> Any:
        if match[0] != "$${" and match[1] not in variables:
            raise InputError(
                f"the flow: unknown variable in {match.string!r}. Declare it in `vars`."
            )
        return "${" if match[0] == "$${" else variables[match[1]]

    def filled(value: Any) -> Any:
        if isinstance(value, str):
            whole = _VARIABLE.fullmatch(value)
            return (
                value_of(whole) if whole else _VARIABLE.sub(lambda m: spelling(value_of(m)), value)
            )
        if isinstance(value, Mapping):
            return {key: filled(item) for key, item in value.items()}
        return [filled(item) for item in value] if isinstance(value, list | tuple) else value

    return {key: filled(item) for key, item in flow.items() if key != "vars"} | {"vars": variables}


def _size(value: object) -> int:
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return 1 + sum(map(_size, items))
