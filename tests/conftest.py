import logging
import os
import sys

import pytest
from hypothesis import HealthCheck, settings

import making
from flowcore import cli
from flowcore.registry import registry
from flowcore.runtime.workers import one_blas_thread

os.environ.pop("FLOWCORE_DEBUG", None)
one_blas_thread()

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def probes(tmp_path_factory, monkeypatch):
    """Installs tests/probes.py as a plugin, here and in subprocesses. Gives the folder of that."""
    folder = tmp_path_factory.mktemp("site")
    monkeypatch.setenv("PYTHONPATH", making.advertise(folder)["PYTHONPATH"])
    monkeypatch.syspath_prepend(folder)
    registry.cache_clear()
    yield folder
    registry.cache_clear()


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs the command line in this process. Gives its status, output and errors."""

    def invoke(*arguments):
        monkeypatch.setattr(sys, "argv", ["flowcore", *map(str, arguments)])
        monkeypatch.setattr(logging.getLogger("flowcore"), "handlers", [])
        with pytest.raises(SystemExit) as ending:
            cli.main()
        return ending.value.code, *capsys.readouterr()

    return invoke
