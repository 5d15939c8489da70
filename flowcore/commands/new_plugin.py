"""`flowcore new-plugin`."""

import re
from pathlib import Path
from string import Template
from typing import Any

from flowcore.errors import InputError, suggest
from flowcore.registry import registry
from flowcore.terminal import say


def new_plugin(given: str, kind: str = "solver") -> None:
    installed: dict[Any, dict[str, Any]] = registry().classes
    if kind not in installed:
        raise InputError(f"--kind cannot be {kind!r}. {suggest(kind, installed)}")
    folder = Path(given).expanduser()
    name = folder.name
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*([_-][A-Za-z0-9]+)*", name) or len(name) > 60:
        raise InputError(
            f"{name!r} cannot name a {kind}. Start with a letter, and use up to 60 letters and "
            "digits, with single - or _ between them."
        )
    module = "flowcore_" + name.lower().replace("-", "_")
    taken = {plugin.__module__.partition(".")[0] for plugin in registry().packages}
    if name in installed[kind] or module in taken:
        raise InputError(
            f"a {kind} or plugin called {name!r} is installed already. Choose another name."
        )
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists already. Choose another name, or move it away.")
    words = {
        "name": name,
        "module": module,
        "distribution": module.replace("_", "-"),
        "cls": "".join(word.capitalize() for word in re.split("[_-]", name)) + kind.capitalize(),
        "kind": kind,
        "suffix": name.lower(),
    }
    places = {"plugin.py": f"{module}/__init__.py", "test_plugin.py": f"tests/test_{kind}.py"}
    templates = Path(__file__).parent / "plugin_template"
    for template in (*templates.glob("*.in"), *templates.glob(f"{kind}/*.in")):
        path = folder / places.get(template.stem, template.stem)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(Template(template.read_text()).substitute(words))
    say(
        f"Wrote the {kind} {name} in {folder / places['plugin.py']}. {folder / 'README.md'} has "
        "the next steps."
    )
