"""A plain gas is confirmed ahead of its fit. The spectra come from the independent world."""

import pytest

from streamdet.detection import channel
from tests.support.trials import LAMP, MILD, Trials, Weather, raised, without


@pytest.fixture
def onsets(monkeypatch):
    """The gases that were confirmed without a fit."""
    found, read = [], channel.read_onset

    def noting(model, rows, slot, solution, gas, *more):
        if onset := read(model, rows, slot, solution, gas, *more):
            found.append(model.gases[gas])
        return onset

    monkeypatch.setattr(channel, "read_onset", noting)
    return found


@pytest.mark.parametrize("weather", [MILD, Weather(273, 0.8, 4000)], ids=str)
@pytest.mark.parametrize(("gas", "ppm"), [("CO", 150), ("CO", 3000), ("N2O", 100), ("CH4", 2000)])
def test_a_plain_leak_is_reported_ahead_of_the_fit_and_agrees_with_it(
    model, world, onsets, weather, gas, ppm
):
    trials, index = Trials(model, world), model.gases.index(gas)
    watch = trials.zeroed(30, weather)
    trials.hold(watch, LAMP * trials.light(None, weather), 30, 100)
    trials.hold(watch, LAMP * trials.light({gas: ppm}, weather), 30, 1)
    early, fitted = watch.findings[-2:]
    assert onsets == [gas]
    assert watch.changes == [(100, gas, True)]
    assert early.sequence == fitted.sequence == 100
    assert early.ppm[index] == pytest.approx(fitted.ppm[index], abs=2 * fitted.sigma_ppm[index])
    assert early.ppm[index] == pytest.approx(ppm, abs=3 * early.sigma_ppm[index])


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [30, 40])
@pytest.mark.parametrize("known", [True, False])
def test_no_sudden_vapour_passes_for_a_gas(model, world, onsets, snr_db, known):
    others = [name for name in world.vapours if name not in ("ethane", "sulfur-dioxide")]
    for vapour in others[:: 1 if known else 2]:
        trials = Trials(model if known else without(model, vapour), world)
        for ppm in (30, 500):
            watch = trials.settled(snr_db, frames=30)
            trials.hold(watch, trials.light({vapour: ppm}), snr_db, 1)
            assert onsets == [], (vapour, ppm)


def test_a_leak_that_comes_with_a_vapour_is_left_to_the_fit(model, world, onsets):
    watch = Trials(model, world).step({"CO": 300, "ethanol": 500}, 30, 1)
    assert onsets == []
    assert raised(watch) == ["CO"]
    assert watch.findings[-1].reasons == ("unknown_absorber",)
