"""Erratic traces reach no solver, even beside the shot, where `bursts` leaves them."""

from dataclasses import replace

import flowcore
from flowcore.diagnostics import quality_db
from flowcore.testing import shot_records
from making import noise


def test_a_solver_that_is_not_robust_is_spared_them():
    shots = shot_records(shots=24, channels=32)
    samples, shot, channel = shots.samples.copy(), *divmod(shots.index, 32)
    wild = (shot % 4 == 1) & (channel == 1) | (shot % 2 == 0) & (channel == 8 + shot // 2)
    samples[wild] += 5 * noise(wild.sum(), 128)
    wanted = (shot % 4 == 2) & (channel < 4)
    given = replace(shots, samples=samples)[~wanted]
    result = flowcore.fill(given, onto=shots[wanted], velocity=2000, solver="pmf", jobs=1)
    assert quality_db(shots.samples[wanted], result.traces.samples) > 18
