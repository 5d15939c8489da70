"""A third party's plugin, as the engine's tests need it."""

import os
import signal
import time
from dataclasses import replace
from typing import Literal

import numpy as np

import flowcore


class Echo(flowcore.Solver):
    """Returns its input, scaled."""

    name = "echo"
    scale: float = 1.0

    def solve(self, window):
        return window.data * self.scale

    def suits(self, window):
        return False


class EchoInTime(Echo):
    name = "echo_in_time"
    domain = "time"


class Probe(Echo):
    """Adds random numbers, takes its time, and fails as told on windows of large samples."""

    name = "probe"
    domain = "time"
    pause: float = 0.0
    fault: Literal["none", "raise", "nan", "huge", "shape", "die"] = "none"

    def solve(self, window):
        time.sleep(self.pause)
        spiky = abs(window.traces).max() > 15
        if spiky and self.fault == "raise":
            raise ZeroDivisionError("the probe broke")
        if spiky and self.fault == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        if spiky and self.fault != "none":
            bad = {"nan": window.data * np.nan, "huge": window.data * 1e9, "shape": window.data[1:]}
            return bad[self.fault]
        estimate = window.data + window.rng.standard_normal(window.data.shape) / 10
        return flowcore.Estimate(estimate, notes={"process": os.getpid()})


class Times(flowcore.TraceStage):
    """Multiplies by a factor."""

    name = "times"
    factor: float = 2.0
    kills: int = -1

    def apply(self, traces):
        live = traces.live & (traces.index != self.kills)
        return replace(traces, samples=traces.samples * self.factor, live=live)


class Demean(flowcore.SurveyStage):
    """Removes half of the survey's mean trace, and then half of what is left of it."""

    name = "demean"
    passes = 2

    def measure(self, traces):
        return {"sum": traces.samples.sum(axis=0, dtype=float), "count": len(traces)}

    def combine(self, first, second):
        return {key: first[key] + second[key] for key in first}

    def conclude(self, total, found):
        return [*(found or []), total["sum"] / total["count"] / 2]

    def apply(self, traces, found):
        return replace(traces, samples=traces.samples - sum(found))

    def summary(self, found):
        return {"passes": len(found)}


@flowcore.hookimpl
def flowcore_solvers():
    return [Echo, EchoInTime, Probe]


@flowcore.hookimpl
def flowcore_stages():
    return [Times, Demean]
