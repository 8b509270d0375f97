import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamdet.detection.budget import STEPS, frames_to_confirm, thresholds
from streamdet.detection.cusum import Cusums
from streamdet.detection.segments import Segments


@given(st.lists(st.lists(st.integers(0, 3), min_size=1, max_size=12), min_size=1, max_size=6))
def test_any_batching_equals_the_plain_recursion(batches):
    rng, cusums = np.random.default_rng(0), Cusums(2)
    cusums.reserve(4)
    sums, ages = np.zeros((4, len(STEPS), 2)), np.zeros((4, len(STEPS), 2), int)
    for slot in range(4):
        cusums.expect(slot, np.zeros(2), np.zeros(2), np.full(len(STEPS), 1e9))
    for batch in batches:
        slots, values = np.sort(batch), rng.normal(0.3, 2, (len(batch), 2))
        segments = Segments(slots)
        scanned, fired = cusums.scan(segments, values, np.ones((len(batch), 1)))
        if segments.all_apart:
            cusums.add(slots, scanned)
        else:
            for slot in segments.slots:
                cusums.add_run(slot, scanned[slots == slot])
        assert not fired.any()
        for row, slot in enumerate(slots):
            step = STEPS[:, None] * (values[row] - STEPS[:, None] / 2)
            sums[slot] = np.maximum(sums[slot] + step, 0)
            ages[slot] = (ages[slot] + 1) * (sums[slot] > 0)
            assert scanned[row] == pytest.approx(sums[slot].ravel(), abs=1e-6)
    assert cusums._ages.tolist() == ages.reshape(4, -1).tolist()


def test_a_change_reports_when_it_began():
    cusums = Cusums(1)
    cusums.reserve(1)
    cusums.expect(0, np.full(1, 10.0), np.full(1, 10.0), np.full(len(STEPS), 20.0))
    values = np.r_[np.full(30, 10.0), np.full(30, 14.0)][:, None]
    segments = Segments(np.zeros(60, int))
    sums, fired = cusums.scan(segments, values, np.full((60, 1), 2.0))
    cusums.add_run(0, sums[: fired.argmax() + 1])
    # A step of 2 sigma adds 1.6 * (2 - 1.6 / 2) a frame to the nearest test, whose limit is 20.
    assert cusums.fired(0)[0] == fired.argmax() - 29 == 11


@pytest.mark.parametrize("step", [0.3, 0.7, 2, 10])
def test_the_predicted_delay_is_within_twice_lordens_bound(step):
    bound = 2 * np.log(30 * 86_400 * 100) / step**2
    assert bound < frames_to_confirm(step, thresholds(30, 100, 10)) < 2 * bound + 3
