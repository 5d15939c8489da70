"""Imports run one way, and the built-in solvers have no back door."""

import ast

import pytest

import flowcore
from making import ROOT

LAYERS = [
    {"errors", "hooks", "parameters", "terminal", "diagnostics", "headers"},
    {"numerics"},
    {"formats", "geometry", "data"},
    {"completion"},
    {"runtime", "testing"},
    {"flow", "registry"},
    {"pipeline"},
    {"stages", "synthetic"},
    {"report"},
    {"running", "completing"},
    {"cli", "commands", "__main__", "__init__"},
]


def imports(path):
    """The modules that a file imports when it runs, and the names that it takes from flowcore."""
    tree = ast.parse(path.read_text())
    tree.body = [
        node
        for node in tree.body
        if "TYPE_CHECKING" not in ast.dump(getattr(node, "test", ast.Pass()))
    ]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module == "flowcore":
            yield from (f"flowcore.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module or ""


def test_the_engine_imports_only_downwards():
    depth = {name: level for level, layer in enumerate(LAYERS) for name in layer} | {
        "__version__": 0
    }
    upwards = [
        (str(path.relative_to(ROOT)), module)
        for path in (ROOT / "flowcore").rglob("*.py")
        for module in imports(path)
        if module.startswith("flowcore_")
        or (
            module.startswith("flowcore.")
            and depth[module.split(".")[1]]
            > depth[path.relative_to(ROOT).parts[1].removesuffix(".py")]
        )
    ]
    assert upwards == []


@pytest.mark.parametrize(
    "package", sorted((ROOT / "plugins").glob("flowcore_*")), ids=lambda path: path.name
)
def test_a_built_in_solver_uses_only_the_public_api(package):
    public = {
        "flowcore",
        *(f"flowcore.{name}" for name in (*flowcore.__all__, "numerics", "diagnostics")),
    }
    used = {
        module
        for path in package.glob("*.py")
        for module in imports(path)
        if module.startswith("flowcore")
    }
    assert (
        used
        and {module for module in used - public if module.split(".")[0] != package.name} == set()
    )
