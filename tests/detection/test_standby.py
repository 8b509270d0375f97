"""A sensor far back in a large plant's queue waits for its first fit, but not with a plain leak."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamdet.detection.reference import make_reference
from streamdet.simulation.quick import spectra
from tests.support.gases import ROOM, Watch
from tests.support.trials import LAMP, MILD, Trials, Weather
from tests.support.world import noisy

SLOT, TURN = 150, 200


@pytest.fixture
def waiting(model):
    return Watch(model, rate_hz=10, slot=SLOT)


def test_clean_air_is_first_fitted_at_its_turn_as_the_mean_of_all_frames(model, waiting, fits):
    light = spectra(model, ROOM, TURN, 30, 0)
    assert waiting.feed(light[:-1]) is None
    assert fits == []
    assert waiting.detector.readings([SLOT])[0]["gases"]["CO"]["present"] is None
    first = waiting.feed(light[-1:])
    alone = Watch(model).feed(light[:1])
    assert first.reasons == ()
    assert first.noise_ppm == pytest.approx(alone.noise_ppm / TURN**0.5, rel=0.3)


def test_a_slow_sensor_has_its_turn_by_the_time(model):
    watch = Watch(model, rate_hz=1, slot=SLOT)
    watch.feed(spectra(model, ROOM, 25, 30, 0))
    assert watch.findings[0].sequence == 20


def test_a_faint_leak_during_the_wait_is_found_at_its_end(model, waiting):
    waiting.feed(spectra(model, ROOM | {"CO": 8}, TURN, 30, 0))
    assert [change[1:] for change in waiting.changes] == [("CO", True)]


@pytest.mark.parametrize(
    "weather", [MILD, Weather(273, 0.8, 4000), Weather(313, 1, 40_000)], ids=str
)
@pytest.mark.parametrize(("gas", "ppm"), [("CO", 200), ("CH4", 2000)])
def test_a_plain_leak_ends_the_wait_in_any_weather(model, world, waiting, weather, gas, ppm):
    trials = Trials(model, world)
    zero = noisy(LAMP * trials.light(), 30, trials.rng, 100)
    waiting.detector.set_reference(SLOT, make_reference(model, zero, None, None))
    assert trials.hold(waiting, LAMP * trials.light(None, weather), 30, 50) is None
    light = LAMP * trials.light({gas: ppm}, weather)
    assert trials.until_present(waiting, gas, light, 30, 20) <= 3


def test_a_steady_leak_that_ended_the_wait_is_soon_averaged(model, waiting):
    last = waiting.feed(spectra(model, ROOM | {"CO": 300}, 500, 30, 0))
    assert waiting.changes == [(0, "CO", True)]
    assert last.span_ppm is None
    assert last.ppm[model.gases.index("CO")] == pytest.approx(300, rel=0.02)


@pytest.mark.parametrize("reason", ["no_light", "frozen"])
def test_a_failure_ends_the_wait(model, waiting, reason):
    light = spectra(model, ROOM, 40, 30, 0)
    light[20:] = light[20] if reason == "frozen" else light[20:] - light[:20]
    assert waiting.feed(light).reasons == (reason,)


def test_a_sensor_with_a_standing_alarm_does_not_wait(model, waiting):
    waiting.detector.hold(SLOT, {"CO": 4.0})
    waiting.feed(spectra(model, ROOM | {"CO": 4}, 1, 30, 0))
    assert waiting.changes == [(0, "CO", True)]


@settings(max_examples=10)
@given(st.integers(1, 150), st.integers(0, 300))
def test_the_wait_does_not_depend_on_batching(model, size, leak_at):
    clean, leak = (spectra(model, ROOM | {"CO": ppm}, 300, 30, ppm) for ppm in (0, 200))
    light = np.r_[clean[:leak_at], leak[leak_at:]]
    whole, cut = (Watch(model, rate_hz=10, slot=SLOT) for _ in range(2))
    whole.feed(light)
    for start in range(0, len(light), size):
        cut.feed(light[start : start + size])
    assert [f.sequence for f in cut.findings] == [f.sequence for f in whole.findings]
    assert cut.changes == whole.changes == [(leak_at, "CO", True)][: leak_at < 300]
