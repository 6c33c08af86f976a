"""How many blocks go into a leaf."""

from collections import deque

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamrff.engine.waves import Pacing


def paced(seconds, n_waves=60):
    """Leaf sizes, with three waves in flight, where a wave takes `seconds(index, blocks)`."""
    pace, flying, sizes = Pacing(0.125, 0.05, 60.0, 4096, 4096), deque(), []
    for index in range(n_waves):
        while len(flying) < 3:
            flying.append(max(pace.sizes(10**9, 2)))
        sizes.append(flying.popleft())
        pace.observe(seconds(index, sizes[-1]), sizes[-1], 2)
    return sizes


@given(st.integers(1, 5000), st.integers(1, 40), st.floats(1e-5, 10), st.integers(1, 300))
def test_waves_cover_the_blocks_with_bounded_leaves(remaining, threads, seconds, most):
    pace = Pacing(seconds, 0.05, 60.0, most, 4)
    while remaining:
        sizes = pace.sizes(remaining, threads)
        assert 0 < len(sizes) <= threads
        assert 0 < min(sizes) <= max(sizes) <= most
        remaining -= sum(sizes)
        assert remaining >= 0


@given(st.lists(st.floats(0, 24), min_size=20, max_size=20))
def test_ordinary_delays_leave_the_order_of_sums_alone(seconds):
    assert paced(lambda index, _: seconds[index], 20) == [48] * 20


@pytest.mark.parametrize("stall", [25, 60, 3600])
@pytest.mark.parametrize("slowness", [0.5, 1, 1.8])
def test_leaves_regain_their_size_after_a_stall(stall, slowness):
    sizes = paced(lambda index, blocks: slowness * 0.125 * blocks + stall * (index == 5))
    assert min(sizes) < 24
    assert sizes[40:] == [48] * 20


@pytest.mark.parametrize("block_seconds", [0.6, 2.0, 10.0])
def test_leaves_stay_short_where_blocks_stay_slow(block_seconds):
    sizes = paced(lambda _, blocks: block_seconds * blocks)
    assert max(sizes[3:]) * block_seconds <= 12
