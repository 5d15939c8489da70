"""What a release offered stays on offer. Add to released.json; never take from it."""

import inspect
import json
from pathlib import Path

import numpy as np
import typer

import flowcore
from flowcore import cli
from flowcore.flow.model import Settings
from flowcore.flow.schema import parameter_rows
from flowcore.parameters import keys_of
from flowcore.registry import registry
from making import noise, run


def offered(folder):
    """Every public name, by where it is used."""
    np.save(folder / "in.npy", noise(12, 8))
    stages = {"complete": {"solver": "pocs", "holdout": 0.2}}, {"write": {"path": "out.npy"}}
    record = run(folder, {"read": {"path": "in.npy", "dt": 0.004}}, *stages)
    names = {"flowcore": flowcore.__all__, "flow": keys_of(Settings), "run record": list(record)}
    for name in ("complete", "run", "solve", "solve_in_patches", "Estimate", "Window", "Points"):
        names[f"flowcore.{name}"] = list(inspect.signature(getattr(flowcore, name)).parameters)
    for kind, classes in registry().classes.items():
        names |= {
            f"{kind} {name}": [row[0] for row in parameter_rows(plugin)]
            for name, plugin in classes.items()
            if kind != "format"
        }
    for name, command in typer.main.get_command(cli.app).commands.items():
        names[f"command {name}"] = [
            flag for each in command.params for flag in each.opts if flag[0] == "-"
        ]
    return names


def test_no_released_name_is_gone(tmp_path):
    released = json.loads(Path(__file__).with_name("released.json").read_text())
    today = offered(tmp_path)
    assert {
        place: sorted(set(names) & set(today[place])) for place, names in released.items()
    } == released
