"""A gas that changes from frame to frame."""

import numpy as np
import pytest

from streamdet.detection.finding import Limit
from streamdet.detection.reference import make_reference
from streamdet.simulation.quick import spectra
from streamdet.simulation.render import render
from tests.support.gases import ROOM, Watch


def plume(model, frames, seed=0, snr_db=30, **steady):
    """Methane about 2,000 ppm, whose logarithm wanders. Returns its ppm and the frames."""
    rng, logs = np.random.default_rng(seed), np.zeros(frames)
    for frame in range(1, frames):
        logs[frame] = 0.9 * logs[frame - 1] + 0.35 * rng.standard_normal()
    ppm = np.tile([(ROOM | steady).get(gas, 0.0) for gas in model.gases], (frames, 1))
    ppm[:, model.gases.index("CH4")] = methane = 2000 * np.exp(logs)
    return methane, render(model, ppm, snr_db, rng)


@pytest.mark.parametrize("snr_db", [30, 40])
def test_each_passing_of_a_limit_is_reported_at_its_frame_with_few_fits(model, fits, snr_db):
    watch, gas = Watch(model, rate_hz=10), model.gases.index("CH4")
    watch.detector.set_limits(0, {"CH4": [Limit(5000, 4500)]})
    truth, light = plume(model, 2000, snr_db=snr_db)
    watch.feed(light)
    read = {finding.sequence: finding.ppm[gas] for finding in watch.findings}
    crossings = np.flatnonzero((truth[1:] > 5300) & (truth[:-1] < 4200)) + 1
    assert len(crossings) > 20
    assert set(crossings) <= set(read)
    assert list(read.values()) == pytest.approx(truth[list(read)], rel=0.05, abs=60)
    assert np.diff(list(read)).max() <= 10
    assert len(fits) < 25
    assert watch.changes == [(0, "CH4", True)]
    assert {finding.reasons for finding in watch.findings} == {()}


def test_a_faint_second_gas_is_found_inside_a_plume(model):
    watch = Watch(model, rate_hz=10)
    watch.feed(plume(model, 200)[1])
    watch.feed(plume(model, 300, seed=1, CO=8.3)[1])
    assert [change[1:] for change in watch.changes] == [("CH4", True), ("CO", True)]


def test_a_plume_that_settles_is_averaged_again_and_clears_when_it_goes(model):
    watch, gas = Watch(model, rate_hz=10), model.gases.index("CH4")
    watch.feed(plume(model, 200)[1])
    steady = watch.feed(spectra(model, ROOM | {"CH4": 1000}, 400, 30, 1))
    assert steady.span_ppm is None
    assert steady.ppm[gas] == pytest.approx(1000, rel=0.01)
    watch.feed(plume(model, 100, seed=2)[1])
    watch.feed(spectra(model, ROOM, 10, 30, 2))
    assert watch.changes == [(0, "CH4", True), (703, "CH4", False)]


def test_a_plume_that_a_waiting_sensor_starts_in_is_followed_from_its_first_fit(model, fits):
    watch, gas = Watch(model, rate_hz=10, slot=500), model.gases.index("CH4")
    watch.detector.set_limits(500, {"CH4": [Limit(2200, 2100)]})
    truth, light = plume(model, 190, seed=3)
    watch.feed(light)
    read = {finding.sequence: finding.ppm[gas] for finding in watch.findings}
    crossings = np.flatnonzero((truth[1:] > 2400) & (truth[:-1] < 1900)) + 1
    assert len(crossings) > 2
    assert set(crossings) <= set(read)
    assert list(read.values()) == pytest.approx(truth[list(read)], rel=0.05, abs=60)
    assert watch.changes == [(0, "CH4", True)]
    assert len(fits) <= 2


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("mimicked", [(0, 0), (0.15, -0.06)], ids=["at random", "like a shift"])
def test_a_plume_is_no_unknown_absorber_to_a_sensor_of_uneven_pixels(model, seed, mimicked):
    air = np.array([[ROOM.get(gas, 0.0) for gas in model.gases]])
    mimic = model.response.absorbance(air) - model.response.absorbance(air, *mimicked)
    lamp = 0.7 * np.random.default_rng(seed).normal(1, 0.02, 1000).astype(np.float32)
    lamp *= np.exp(mimic[0])
    watch, zero = Watch(model, rate_hz=10), lamp * spectra(model, ROOM, 100, 30, seed)
    watch.detector.set_reference(0, make_reference(model, zero, None, None))
    watch.feed(lamp * plume(model, 1500, seed)[1])
    assert watch.changes == [(0, "CH4", True)]
    assert {finding.reasons for finding in watch.findings} == {()}
