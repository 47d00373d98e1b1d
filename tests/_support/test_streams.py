"""Streams that are made together are NumPy's own."""

import numpy as np
import pytest

from densurf._support.streams import stream, streams


@pytest.mark.parametrize("seed", [0, 1, 2**32, 2**64 + 5, 2**128 - 1, 2**128, np.int64(7)])
@pytest.mark.parametrize(
    "replicates", [range(0), range(40), range(2**32 - 2, 2**32), range(2**32, 2**32 + 2)]
)
def test_each_replicate_has_the_stream_that_it_would_alone(seed, replicates):
    together = [rng.bit_generator.state for rng in streams(seed, replicates)]
    assert together == [stream(seed, replicate).bit_generator.state for replicate in replicates]
