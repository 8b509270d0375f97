from collections import Counter

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from streamdet.daemon.ring import Batch, Ring
from tests.support.memory import resident


def frames(slots, first=0):
    """Frames numbered from `first`, with that number in every field and pixel."""
    numbers = np.arange(first, first + len(slots))
    pixels = np.repeat(numbers[:, None], 3, axis=1).astype(np.float32)
    return Batch(np.array(slots), numbers, numbers, numbers, numbers, pixels)


def test_a_full_ring_drops_the_oldest_frames_of_the_busiest_sensor():
    ring = Ring(5, 3)
    assert ring.put(frames([1, 0, 0, 0, 0])) is None
    assert ring.put(frames([0, 2], 5)).tolist() == [0, 0]
    assert ring.take(9).sequence.tolist() == [0, 3, 4, 5, 6]


def test_a_large_ring_makes_some_room_ahead_at_the_flooders_cost():
    ring = Ring(320, 3)
    ring.put(frames([1] * 20 + [0] * 300))
    assert ring.put(frames([1], 320)).tolist() == [0] * 11
    assert ring.put(frames([0] * 10, 321)) is None


def test_a_quiet_sensor_does_not_wait_behind_a_backlog():
    ring = Ring(100, 3)
    ring.put(frames([0] * 90 + [1, 2, 1]))
    assert ring.take(6).sequence.tolist() == [0, 1, 2, 90, 91, 92]


def test_lossless_frames_outlast_a_flood():
    ring = Ring(4, 3)
    ring.put(frames([0, 0, 0]), lossless=True)
    assert ring.put(frames([1] * 9, 3)).tolist() == [1] * 8
    assert ring.lossless == 3
    assert ring.take(9).sequence.tolist() == [0, 1, 2, 11]
    assert ring.lossless == 0


def test_memory_that_no_backlog_needed_is_not_resident():
    before = resident()
    ring = Ring(50_000, 1000)
    zeros = np.zeros(100, int)
    batch = Batch(zeros, zeros, zeros, zeros, zeros, np.ones((100, 1000), np.float32))
    for _ in range(600):
        ring.put(batch)
        ring.take(70)
        ring.take(70)
    assert resident() - before < 20e6


@given(st.lists(st.lists(st.integers(0, 3), min_size=1, max_size=14) | st.integers(1, 12)))
def test_the_ring_agrees_with_a_list(steps):
    ring, model, made = Ring(10, 3), [], 0
    for step in steps:
        if isinstance(step, list):
            dropped = ring.put(frames(step, made))
            model += [(slot, made + i) for i, slot in enumerate(step)]
            made += len(step)
            expected = []
            while len(model) > 10:
                counts = Counter(slot for slot, _ in model)
                victim = next(f for f in model if counts[f[0]] == max(counts.values()))
                model.remove(victim)
                expected.append(victim[0])
            assert sorted(expected) == ([] if dropped is None else sorted(dropped))
        elif model:
            turn = {f: sum(g[0] == f[0] for g in model[:i]) for i, f in enumerate(model)}
            chosen = sorted(model, key=turn.get)[:step]
            batch = ring.take(step)
            taken = list(zip(batch.slots, batch.sequence, strict=True))
            assert taken == [f for f in model if f in chosen]
            assert (batch.pixels == batch.time_ns[:, None]).all()
            model = [f for f in model if f not in chosen]
        assert len(ring) == len(model)


def test_a_backlog_that_has_passed_gives_back_its_memory_and_keeps_what_waits():
    ring, zeros = Ring(20_000, 1000), np.zeros(1000, int)
    for first in range(0, 20_000, 1000):
        numbers = np.arange(first, first + 1000)
        pixels = np.repeat(np.float32(numbers)[:, None], 1000, axis=1)
        ring.put(Batch(numbers % 7, numbers, zeros, zeros, zeros, pixels))
    taken = [ring.take(500).sequence for _ in range(39)]
    before = resident()
    ring.shrink()
    assert before - resident() > 60e6
    last = ring.take(500)
    assert (last.pixels == last.sequence[:, None]).all()
    assert np.concatenate([*taken, last.sequence]).tolist() == list(range(20_000))
