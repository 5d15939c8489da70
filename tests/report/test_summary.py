"""The counts that a run ends with."""

import numpy as np
import pytest

from flowcore.data.ledger import Ledger, in_words
from making import flow, geometry, noise, segy


@pytest.mark.parametrize(
    ("averaged", "dead", "left_out", "words"),
    [
        (0, {}, {}, "All 70 input traces were used."),
        (4, {}, {}, "All 74 input traces were used; 4 of them share a cell."),
        (
            4,
            {"all zero": 1},
            {"outside the grid": 2},
            "Of 77 input traces, 74 were used, 1 was dead (1 all zero) and 2 were left out "
            "(2 outside the grid); 4 of those used share a cell.",
        ),
    ],
)
def test_the_account_adds_up_to_the_input(averaged, dead, left_out, words):
    assert in_words(Ledger(used=70, averaged=averaged, dead=dead, left_out=left_out)) == words


@pytest.mark.parametrize(
    ("keeps", "after"), [(False, []), (True, []), (False, ["restore_recorded"])]
)
def test_an_ordered_trace_is_predicted_unless_it_is_the_recorded_one(
    tmp_path, command, keeps, after
):
    """Of 12 ordered traces, 6 have a recorded one in their cell, and 3 at their very position."""
    x, offset = np.tile([1000.0, 1040, 1080], 2), np.repeat([100.0, 210], 3)
    source, receiver = (np.stack([x + way * offset / 2, 0 * x + 500], 1) for way in (-1, 1))
    segy(tmp_path / "in.sgy", noise(6, 32), geometry(source, receiver, np.arange(6) + 1, 1))
    grid = [[1, 1, 1000, 500], [1, 6, 1100, 500], [2, 1, 1000, 520]]
    onto = {"grid": grid, "lines": {"inline": 1}, "offsets": [100, 200]}
    path = flow(
        tmp_path,
        {"read": {"path": "in.sgy"}},
        {"bin": {"axes": {"midpoint_x": 20, "offset": 100}}},
        {"complete": {"solver": "pocs", "onto": onto, "keep_recorded": keeps}},
        *after,
        {"write": {"path": "out.sgy"}},
        report=False,
    )
    status, said, warned = command("run", path, "-j", 1)
    words = "9 of the 12 traces asked for. At 3 of the positions the recorded trace is kept."
    assert status == 0, warned
    assert f"predicted {words if keeps or after else 'the 12 traces asked for.'}\n" in said
