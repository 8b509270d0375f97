import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from streamdet.daemon.batching import Batcher
from streamdet.daemon.ring import Batch, Ring

SENSORS = 6


def waiting(slots, largest=64):
    """A batcher whose ring holds a frame of each of these slots, numbered in that order."""
    ring, numbers = Ring(1000, 1), np.arange(len(slots))
    ring.put(Batch(np.array(slots, int), numbers, numbers, numbers, numbers, numbers[:, None]))
    return ring, Batcher(ring, largest, SENSORS)


def turn(batcher, seconds):
    batch = batcher.take()
    batcher.took(len(batch), seconds, replaying=False)
    return batch


def test_batches_grow_while_they_are_quick_and_shrink_after_a_slow_one():
    _, batcher = waiting([0] * 500)
    sizes = [len(turn(batcher, seconds)) for seconds in (0, 0, 0, 0, 0.04, 1, 0)]
    assert sizes == [8, 16, 32, 64, 64, 16, 8]


def test_urgent_sensors_go_first_from_both_ends_but_leave_the_others_half_the_time():
    _, batcher = waiting([*range(SENSORS)] * 20)
    batcher.hasten([2, 3, 4, 5])
    turns = [set(turn(batcher, 0.006).slots.tolist()) for _ in range(6)]
    assert turns == [{2}, {5}, {0, 1}, {3}, {4}, {0, 1}]


def test_a_flood_that_always_looks_urgent_starves_nobody():
    _, batcher = waiting([0] * 900 + [1])
    seen = set()
    for _ in range(3):
        batcher.hasten([0])
        seen |= set(turn(batcher, 0.005).slots.tolist())
    assert seen == {0, 1}


SLOTS = st.lists(st.integers(0, SENSORS - 1), max_size=200)


@given(SLOTS, st.integers(1, 64), st.data())
def test_each_frame_is_taken_once_and_in_its_sensors_order(slots, largest, data):
    (ring, batcher), taken = waiting(slots, largest), []
    while ring:
        batcher.hasten(data.draw(st.lists(st.integers(0, SENSORS - 1), max_size=3)))
        batch = turn(batcher, data.draw(st.sampled_from([0, 0.004, 0.1])))
        assert 0 < len(batch) <= largest
        assert batch.pixels[:, 0].tolist() == batch.sequence.tolist()
        taken += zip(batch.slots.tolist(), batch.sequence.tolist(), strict=True)
    assert sorted(taken, key=lambda frame: frame[0]) == sorted((s, n) for n, s in enumerate(slots))
