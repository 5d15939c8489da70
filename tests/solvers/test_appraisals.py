"""What the built-in solvers say of themselves."""

import tracemalloc

import numpy as np
import pytest

import flowcore
from flowcore import Window
from flowcore.testing import plane_waves
from flowcore.toolkit import Transform

NAMES = [
    "alft",
    "aligned",
    "auto",
    "kriging",
    "mssa",
    "mwni",
    "pmf",
    "pocs",
    "slant",
    "tnn",
    "wiener",
]
AXES = ("midpoint_x", "midpoint_y", "offset_x", "offset_y")


def sizes(side, samples=200):
    shape, transform = (side, side, 7, 7), Transform(samples, 0.004, (0, 80))
    cells = int(np.prod(shape))
    return Window.from_sizes(
        shape, AXES, cells // 4, cells, transform, prestack=True, corrected=True
    )


@pytest.mark.parametrize("name", NAMES)
def test_the_cost_is_known_from_sizes_alone_and_grows_with_them(name):
    small, large = (flowcore.appraise(flowcore.solvers()[name](), sizes(n)) for n in (16, 32))
    assert 0 < 2 * small.seconds < large.seconds and 0 < small.memory < large.memory


@pytest.mark.parametrize("name", ["alft", "aligned", "mssa", "pmf", "pocs", "tnn", "wiener"])
def test_the_declared_memory_is_not_far_short(name):
    solver, truth = flowcore.solvers()[name](), plane_waves((12, 12, 8))
    live = np.random.default_rng(0).random(truth.shape[:-1]) < 0.5
    window = Window.from_volume(truth, 0.004, live=live, band=(15, 45)).to(solver.domain)
    flowcore.solve(solver, window)  # so that its kernels are loaded
    tracemalloc.start()
    flowcore.solve(solver, window)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * flowcore.appraise(solver, window).memory


def test_auto_costs_what_the_best_solver_does_on_a_large_prestack_window():
    auto, dmo = (flowcore.appraise(flowcore.solvers()[n](), sizes(32)) for n in ("auto", "dmo"))
    assert auto == dmo and dmo.suitability == "best"


def test_appraising_makes_no_samples():
    auto, window = flowcore.solvers()["auto"](), sizes(32, samples=3000)
    flowcore.appraise(auto, sizes(8))  # so that every solver is imported
    tracemalloc.start()
    flowcore.appraise(auto, window)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < window.traces.nbytes / 10
    assert window.to("frequency").traces.shape == (len(window.traces), len(window.frequencies))
