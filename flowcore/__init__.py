"""Fill and denoise seismic data.

The names listed here, with `flowcore.numerics`, `flowcore.diagnostics` and `flowcore.testing`,
are the public API. They load on first use, so that the command line starts without numpy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flowcore.completing import complete as complete
    from flowcore.completion.patches import solve_in_patches as solve_in_patches
    from flowcore.completion.solver import Choice as Choice
    from flowcore.completion.solver import Estimate as Estimate
    from flowcore.completion.solver import Solver as Solver
    from flowcore.completion.solver import solve as solve
    from flowcore.completion.window import Points as Points
    from flowcore.completion.window import Window as Window
    from flowcore.data.traces import Traces as Traces
    from flowcore.errors import InputError as InputError
    from flowcore.errors import RunError as RunError
    from flowcore.errors import SolverError as SolverError
    from flowcore.flow.plan import TraceStage as TraceStage
    from flowcore.flow.scalars import FlowPath as FlowPath
    from flowcore.hooks import hookimpl as hookimpl
    from flowcore.registry import solvers as solvers
    from flowcore.running import run as run

__version__ = "0.1.0"

_HOMES = {
    "Choice": "completion.solver",
    "Estimate": "completion.solver",
    "FlowPath": "flow.scalars",
    "InputError": "errors",
    "Points": "completion.window",
    "RunError": "errors",
    "Solver": "completion.solver",
    "SolverError": "errors",
    "TraceStage": "flow.plan",
    "Traces": "data.traces",
    "Window": "completion.window",
    "complete": "completing",
    "hookimpl": "hooks",
    "run": "running",
    "solve": "completion.solver",
    "solve_in_patches": "completion.patches",
    "solvers": "registry",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'flowcore' has no attribute {name!r}")
    return getattr(import_module(f"flowcore.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
