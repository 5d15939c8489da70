"""`flowcore new-plugin`."""

import re
from pathlib import Path
from string import Template

from flowcore.errors import InputError
from flowcore.registry import registry
from flowcore.terminal import say


def new_plugin(given: str) -> None:
    folder = Path(given).expanduser()
    name = folder.name
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*([_-][A-Za-z0-9]+)*", name) or len(name) > 60:
        raise InputError(
            f"{name!r} cannot name a solver. Start with a letter, and use up to 60 letters and "
            "digits, with single - or _ between them."
        )
    module = "flowcore_" + name.lower().replace("-", "_")
    taken = {plugin.__module__.partition(".")[0] for plugin in registry().packages}
    if name in registry().classes["solver"] or module in taken:
        raise InputError(
            f"a solver or plugin called {name!r} is installed already. Choose another name."
        )
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists already. Choose another name, or move it away.")
    words = {
        "name": name,
        "module": module,
        "distribution": module.replace("_", "-"),
        "cls": "".join(word.capitalize() for word in re.split("[_-]", name)) + "Solver",
    }
    places = {"solver.py": f"{module}/__init__.py", "test_solver.py": "tests/test_solver.py"}
    for template in (Path(__file__).parent / "plugin_template").glob("*.in"):
        path = folder / places.get(template.stem, template.stem)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(Template(template.read_text()).substitute(words))
    say(
        f"Wrote the solver {name} in {folder / places['solver.py']}. {folder / 'README.md'} has "
        "the next steps."
    )
