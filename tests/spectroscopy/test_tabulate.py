"""The response tables against the fine grid that they stand for."""

import msgspec
import numpy as np
import pytest

from streamdet.commissioning.assemble import assemble
from streamdet.spectroscopy.forward import ForwardModel
from streamdet.spectroscopy.instrument import load_instrument
from streamdet.spectroscopy.response import SCALES
from tests.support.gases import comb_library


def amounts(model, ppm):
    return np.array([[ppm.get(name, 0.0) for name in model.species]])


@pytest.mark.slow
def test_a_table_and_its_slopes_follow_amount_and_drift():
    instrument = msgspec.structs.replace(
        load_instrument("nir256"), listed_gases=("X",), range_ppm={}
    )
    forward = ForwardModel(instrument, comb_library({"X": 6000, "H2O": 7200, "CO2": 4950}))
    response = assemble(forward).response
    for point in np.random.default_rng(0).uniform([1, -0.25, -0.1], [5000, 0.25, 0.1], (10, 3)):

        def exact(change, point=point):
            ppm, shift, width = point + change
            return -np.log(forward.transmittance({"X": ppm}, shift, width))

        column = np.array([point[0], 0, 0])
        linear = response.linearise([0], column, response.conditions(None, None, *point[1:]))
        assert linear.each[0] == pytest.approx(exact(0), abs=2e-3 * float(linear.each.max()))
        assert response.absorbance(column[None], *point[1:]) == pytest.approx(linear.each, abs=1e-6)
        slopes = linear.slopes[0], *(linear.by_conditions[0] / SCALES[:, None])[2:]
        for slope, step in zip(slopes, np.diag([1, 1e-3, 1e-3]), strict=True):
            difference = (exact(step) - exact(-step)) / (2 * step.sum())
            assert slope == pytest.approx(difference, abs=0.05 * float(np.abs(difference).max()))


@pytest.mark.slow
@pytest.mark.parametrize(("kelvin", "atm", "water"), [(253, 0.7, 10_000), (323, 1.05, 40_000)])
def test_the_default_model_matches_the_independent_one(model, world, kelvin, atm, water):
    def both(ppm):
        tabulated = model.response.absorbance(amounts(model, ppm), 0, 0, kelvin, atm)[0]
        return np.array([tabulated, -np.log(world.transmittance(ppm, kelvin, atm))])

    air = {"H2O": water, "CO2": 420}
    tabulated, true = clean = both(air)
    assert np.abs(tabulated - true).max() < 1e-3 * true.max()
    leaks = {"C2H6": 3000, "CH4": 5000, "CO": 200, "HBr": 2000, "HCl": 1000, "HF": 300, "NO": 500}
    for gas, ppm in (leaks | {"N2O": 100, "acetone": 2000}).items():
        tabulated, true = both(air | {gas: ppm}) - clean
        assert np.linalg.norm(tabulated - true) < 0.01 * np.linalg.norm(true), gas
