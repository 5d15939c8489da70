"""The hooks that a plugin module implements. It is found by the entry-point group `flowcore`."""

from collections.abc import Sequence

import pluggy

hookspec = pluggy.HookspecMarker("flowcore")
hookimpl = pluggy.HookimplMarker("flowcore")


@hookspec
def flowcore_solvers() -> Sequence[type]:
    """Return the plugin's subclasses of `flowcore.Solver`."""
    return ()


@hookspec
def flowcore_stages() -> Sequence[type]:
    """Return the plugin's subclasses of `flowcore.Stage`."""
    return ()


@hookspec
def flowcore_formats() -> Sequence[type]:
    """Return the plugin's subclasses of `flowcore.Format`."""
    return ()
