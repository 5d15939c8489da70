"""A block stays small, in samples and in headers."""

import pytest

from flowcore.data.partition import blocks_for


@pytest.mark.parametrize("samples", [1, 32, 500, 6000])
def test_a_block_is_a_few_megabytes_whatever_the_length_of_a_trace(samples):
    traces = len(blocks_for(None, 10**7, samples).rows(0))
    assert 1e6 < traces * (240 + 4 * samples) < 7e6
