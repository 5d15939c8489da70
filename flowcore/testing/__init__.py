"""Checks that a plugin keeps its contract, and small data to try it on. Public."""

from flowcore.testing.formats import check_format
from flowcore.testing.solvers import check_solver, plane_waves
from flowcore.testing.stages import check_stage, shot_records

__all__ = ["check_format", "check_solver", "check_stage", "plane_waves", "shot_records"]
