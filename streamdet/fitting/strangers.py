"""Whether each gas beats the vapours, whether anything unknown is there, and what it may be."""

from typing import NamedTuple

import numpy as np

from streamdet.arrays import Floats
from streamdet.fitting.assumptions import Assumptions
from streamdet.fitting.imitation import is_imitated
from streamdet.fitting.matched import matched_filters
from streamdet.fitting.noise import excess, moving_sum, smooth
from streamdet.fitting.rivals import CLEARLY, Explanation, Rivals, rivals_of
from streamdet.fitting.solution import Fit
from streamdet.model import Model

# Noise practically never goes this far along one band. A residual is searched at every pixel, and
# against a noise that is itself estimated, so it must go further.
_UNKNOWN_SIGMAS, _UNEXPLAINED_SIGMAS = 6.0, 7.0
# Nothing is confirmed on less than this, so no fainter gas needs a contest.
_CONTESTED_SIGMAS = 3.5
# A vapour is worth its price from 4.6 sigmas on, and a pair of them from 3.7.
_HINT_SIGMAS = 3.3
# A species that the commissioning air held is no stranger below this many times that amount.
USUAL_FACTOR = 3.0
_MOST_CANDIDATES = 5
# What an imitator leaves unexplained widens the doubt, which kept the evidence for every one tried
# well below this.
_INIMITABLE = 200.0
# Several vapours at once are often the pieces of one that the dictionary lacks, and a gas can be
# one more piece. With each vapour left out in turn, such gases mostly stayed under this many
# times CLEARLY. An FTIR or a laboratory file shows a gas's lines, and needs no discount.
_PIECES_DISCOUNT = 5.0
# Those gases were traces, under this share of the typical amount. More than that may be a danger.
_TRACE_SHARE = 0.1
# An FTIR shows single lines that the lists have wrong. An absorber is unknown only if it stands out
# at this share of so many pixels in a row.
_FTIR_SHARE, _FTIR_PIXELS = 0.4, 96
# Beside a black band the far wings of its lines take over, and those are not Voigt's: at the head
# of the 4.3 um band of 5% CO2 the light is 12% off. This share is tolerated this far.
_BESIDE_BLACK, _BESIDE_PIXELS = 0.3, 256


class Contest(NamedTuple):
    # [gas]: by how many nats the best explanation with the gas beats the best without it. It is
    # zero for a gas that is too faint to be contested, and infinite for those of air.
    evidence: Floats
    # [gas]: the gas's column in that first explanation, if it is significant there.
    column_ppm: Floats
    # Whether something absorbs that is none of the model's gases.
    unknown: bool
    # What the strangers and the gases in doubt may be, best first: species and column.
    candidates: dict[int, float]


def hold_contest(model: Model, fit: Fit, assumptions: Assumptions, sigmas: Floats) -> Contest:
    """`sigmas` is each gas's significance in the fit."""
    gases, column = len(model.gases), fit.solution.column_ppm
    evidence, amounts = np.where(model.in_air, np.inf, 0.0), np.zeros(gases)
    seen = fit.fitted * fit.weight
    tolerance = assumptions.tolerance[fit.species].astype(np.float32)
    tolerated = (tolerance[:gases] @ np.abs(fit.each[:gases]) + assumptions.ripple) * seen
    # Where a band is black its absorbance no longer measures how wrong the light may be.
    absorbed = -np.expm1(-fit.each[:gases].sum(axis=0).clip(0))
    tolerated += (
        tolerance[model.response.water] * absorbed**2 * fit.weight * np.exp(-fit.background)
    )
    if model.is_ftir:
        beside = moving_sum(absorbed**4, _BESIDE_PIXELS) / _BESIDE_PIXELS
        tolerated += _BESIDE_BLACK * beside * seen
    if assumptions.zero_absorbance is not None:
        tolerated += tolerance[model.response.water] * assumptions.zero_absorbance * seen
    tolerated = smooth(np.square(tolerated))
    unknown = _is_unexplained(fit, tolerated, model.is_ftir)
    contested = np.flatnonzero((sigmas > _CONTESTED_SIGMAS) & ~model.in_air).tolist()
    vapours = fit.species[gases:]
    if not contested and not vapours:
        return Contest(evidence, amounts, unknown, {})
    plain = None if unknown else plain_evidence(model, fit, assumptions, contested, fit.doubt.total)
    if plain is not None:
        evidence[contested], amounts[contested] = plain, column[contested]
        return Contest(evidence, amounts, unknown, {})

    rivals, anything = (
        rivals_of(model, fit, assumptions, fit.doubt.total),
        np.ones(len(column), bool),
    )
    best = rivals.best([*contested, *vapours], anything)
    strangers = [
        vapour
        for row, vapour in enumerate(vapours, gases)
        if column[vapour] > USUAL_FACTOR * model.usual_ppm[vapour]
        and (rivals.signal(vapour, column[vapour]) > _UNKNOWN_SIGMAS or unknown)
        and (smooth(np.square(fit.each[row] * seen)) > tolerated).any()
    ]
    if strangers:
        # A gas that the vapours have displaced may yet be the truth.
        contested = sorted(
            {*contested, *np.flatnonzero(rivals.alone()[:gases] > _UNKNOWN_SIGMAS).tolist()}
        )
    least = rivals.undeniable()
    for gas in contested:
        if least[gas] > _INIMITABLE + best.cost / 10 and gas in best.amounts:
            evidence[gas], amounts[gas] = least[gas], best.amounts[gas]
        else:
            evidence[gas], amounts[gas] = _contest(rivals, best, gas, bool(strangers))
    if unknown or strangers:
        air = fit.each[:gases][model.in_air].sum(axis=0)
        for gas in np.flatnonzero((evidence > 0) & (evidence < _INIMITABLE)).tolist():
            evidence[gas] = -np.inf if is_imitated(fit, assumptions, gas, air) else evidence[gas]
    if assumptions.native and not model.is_ftir and (unknown or len(vapours) > 1):
        traces = column[:gases] < _TRACE_SHARE * model.typical_ppm
        evidence[traces & (evidence > 0)] /= _PIECES_DISCOUNT
    doubted = [
        gas for gas in contested if sigmas[gas] > _CONTESTED_SIGMAS and evidence[gas] < CLEARLY
    ]
    open_to_doubt = {species: float(column[species]) for species in (*strangers, *doubted)}
    return Contest(
        evidence, amounts, unknown or bool(strangers), _rank(rivals, best, open_to_doubt)
    )


def plain_evidence(
    model: Model, fit: Fit, assumptions: Assumptions, gases: list[int], variance: Floats
) -> Floats | None:
    """The least evidence for each of these gases, if no vapour need be considered at all."""
    filters = matched_filters(model) if assumptions.native else None
    if filters is None or len(fit.species) > len(model.gases):
        return None
    seen = fit.fitted * fit.weight
    return filters.evidence(gases, fit.each[gases], fit.residual, seen, variance, _HINT_SIGMAS)


def _is_unexplained(fit: Fit, tolerated: Floats, is_ftir: bool) -> bool:
    doubt = fit.doubt
    if not doubt.unexplained.any():
        return False
    # A stretch may seem quieter than the rest by chance, which must not make its noise strange.
    expected = np.maximum(doubt.noise.variance, doubt.noise.usual) + doubt.of_air
    if is_ftir:
        beyond = fit.residual**2 > 9 * expected + tolerated
        return bool(moving_sum(beyond, _FTIR_PIXELS).max() > _FTIR_SHARE * _FTIR_PIXELS)
    return bool(
        # The windows reach past the last usable pixel, where nothing would be tolerated.
        (excess(fit.residual**2, expected, _UNEXPLAINED_SIGMAS, doubt.noise.shared) > tolerated)[
            fit.weight > 0
        ].any()
    )


def _contest(rivals: Rivals, best: Explanation, gas: int, thorough: bool) -> tuple[float, float]:
    """The evidence for one gas, and its column if it is there."""
    anything = np.ones(len(rivals.is_gas), bool)
    others = anything.copy()
    others[gas] = False
    rest = [species for species in best.amounts if species != gas]
    starts = [rest, [species for species in rest if rivals.is_gas[species]]][: 1 + thorough]
    without = min((rivals.best(start, others) for start in starts), key=lambda e: e.cost)
    tries = [rivals.best([gas, *start], anything, gas) for start in starts[gas in best.amounts :]]
    holding = [found for found in (best, *tries) if gas in found.amounts]
    if not holding:
        return -np.inf, 0.0
    found = min(holding, key=lambda e: e.cost)
    needed = rivals.significance(found, gas) > _UNKNOWN_SIGMAS
    return without.cost - found.cost, found.amounts[gas] * needed


def _rank(rivals: Rivals, best: Explanation, species: dict[int, float]) -> dict[int, float]:
    """The species by the size of their signal, and then what could stand in for the first."""
    ranked = dict(sorted(species.items(), key=lambda item: -rivals.signal(*item)))
    if ranked:
        first = next(iter(ranked))
        rest = Explanation(
            0, {s: a for s, a in best.amounts.items() if s in ranked or rivals.is_gas[s]}
        )
        ranked = ranked | {
            s: a for s, a in rivals.substitutes(rest, first).items() if s not in ranked
        }
    return dict(list(ranked.items())[:_MOST_CANDIDATES])
