import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamdet.detection.history import History

RUNS = st.lists(st.integers(0, 40), min_size=2, max_size=2)


@given(st.lists(st.tuples(RUNS, st.integers(1, 60), st.booleans()), min_size=1, max_size=12))
def test_every_mean_is_that_of_the_frames_themselves(steps):
    rng, history, frames = np.random.default_rng(0), History(3), [[], []]
    history.reserve(2)
    for lengths, wanted, moves in steps:
        if not sum(lengths):
            continue
        slots = np.repeat([0, 1], lengths)
        pixels = rng.random((len(slots), 3), np.float32)
        departure = pixels - history.expected[slots]
        present, firsts = np.unique(slots, return_index=True)
        history.add(present, departure[firsts])
        for slot in present:
            if lengths[slot] > 1:
                history.add_run(slot, departure[slots == slot][1:])
            frames[slot] += list(pixels[slots == slot])
            if moves:
                history.expect(slot, rng.random(3, np.float32))
                history.shorten(slot, wanted)
            last = frames[slot][-history.window(slot) :]
            assert history.mean(slot) == pytest.approx(np.mean(last, axis=0), abs=1e-4)


@pytest.mark.parametrize("wanted", [1, 2, 3, 4, 7, 25, 100, 500])
def test_a_window_can_be_cut_near_to_any_recent_change(wanted):
    for count in range(1000, 1064, 7):
        history = History(1)
        history.reserve(1)
        history.add_run(0, np.zeros((count, 1), np.float32))
        history.shorten(0, wanted)
        ratio = history.window(0) / wanted
        assert ratio == 1 if wanted <= 3 else 0.7 <= ratio <= 1 / 0.7
