"""Which waiting frames look like a new leak."""

import numpy as np
import pytest

from streamdet.detection.reference import make_reference
from streamdet.simulation.quick import spectra
from tests.support.gases import ROOM, Watch

LAMP = np.random.default_rng(0).normal(0.7, 0.02, 1000).astype(np.float32)


@pytest.fixture(params=[1, 500], ids=["fitted", "on standby"])
def slot(request):
    return request.param


@pytest.fixture
def watch(model, slot):
    watch = Watch(model, rate_hz=10, slot=slot)
    zero = make_reference(model, LAMP * spectra(model, ROOM, 100, 30, 0), None, None)
    for each in (0, slot):
        watch.detector.set_reference(each, zero)
    watch.feed(LAMP * spectra(model, ROOM, 50, 30, 1))
    return watch


@pytest.fixture
def flagged(watch, slot):
    return lambda light: len(watch.detector.triage(np.full(len(light), slot), light))


@pytest.mark.parametrize("leak", [{"CO": 200}, {"CH4": 2000}, {"N2O": 5000}], ids=str)
def test_a_plain_leak_is_flagged_until_it_has_been_seen(model, watch, flagged, leak):
    light = LAMP * spectra(model, ROOM | leak, 100, 30, 2)
    light[:, 5] = np.nan
    assert flagged(light[:20]) == 20
    assert watch.changes == []
    watch.feed(light[:80])
    assert flagged(light[80:]) == 0


@pytest.mark.parametrize(("air", "level"), [({}, 1), ({}, 0.8), ({"H2O": 15_000}, 1), ({}, 1e30)])
def test_noise_other_light_and_other_humidity_are_not(model, flagged, air, level):
    assert flagged(level * LAMP * spectra(model, ROOM | air, 500, 30, 3)) == 0
