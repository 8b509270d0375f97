"""From one spectrum to each gas's amount and uncertainty, the weather, and any strangers."""

import math
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from streamdet.arrays import Bools, Floats
from streamdet.fitting.assumptions import Assumptions, band_strength
from streamdet.fitting.fit import Fitter
from streamdet.fitting.fringes import FRINGE_POWER, FringeFinder
from streamdet.fitting.linear import inverse, normal_equations
from streamdet.fitting.rivals import CLEARLY, Rivals, rivals_of
from streamdet.fitting.solution import Fit, Solution
from streamdet.fitting.strangers import Contest, hold_contest, plain_evidence
from streamdet.model import Model
from streamdet.spectroscopy.response import SCALES, density

_MOST_STEPS, _PREDICTED_STEPS = 16, 3
_MOST_FRINGES = 3
# A gas that reads this far from zero, either way, may be standing in for a vapour.
_SHOWN_SIGMAS = 3.0
# Published spectra of one gas differ in strength by about this much.
_LIBRARY_ERROR = 0.03


class Estimate(NamedTuple):
    """The arrays follow the model's gases."""

    fit: Fit
    ppm: Floats
    # The uncertainty that averaging would shrink, and the rest.
    noise_ppm: Floats
    bias_ppm: Floats
    # The uncertainty of whether the gas is there at all, and the part of that which is noise. It
    # leaves out what only scales the amount: the weather, the span, and saturation.
    doubt_ppm: Floats
    doubt_noise_ppm: Floats
    # [gas, gas]: of the errors.
    correlation: Floats
    # ppm for each ppm of column.
    per_column: float
    # The uncertainty of that, as a share of it.
    scale_doubt: float
    temperature_k: float
    pressure_atm: float
    contest: Contest
    # The factor by which strangers have widened `doubt_ppm`.
    inflation: Floats
    # The light left at each gas's bands, as a fraction of the baseline.
    band_light: Floats
    # The unabsorbed light, and a usual pixel's noise as a fraction of it.
    level: float
    noise: float
    # What the fit leaves, as a multiple of the noise.
    residual: float


class Estimator:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.fitter = Fitter(model)
        self._gases = len(model.gases)
        self._peaks = model.response.weak.max(axis=1)
        self._all = frozenset(range(self._gases))
        # An FTIR's lasting fringes are in its lamp, and a band's even lines would pass for others.
        self._fringes = None if model.is_ftir else FringeFinder(model.instrument)

    def estimate(
        self, spectrum: Floats, assumptions: Assumptions, start: Solution | None = None
    ) -> Estimate:
        """A `start` saves time, and carries what earlier spectra showed of the model's errors."""
        fitter = self.fitter
        start = start or fitter.first_guess(assumptions)
        fit = fitter.fit(spectrum, assumptions, start, roughly=True)
        if (solution := _without_faded_fringes(fit, start)) is not None:
            fit = fitter.fit(spectrum, assumptions, solution, fit)
        tried, doubtful = {frozenset(fit.species)}, True
        steps = fit.steps
        # A spectrum that makes no sense would otherwise take the time of a hundred good ones.
        while steps < _MOST_STEPS:
            revised, gain = None, 0.0
            if doubtful and not self._is_plain(fit, assumptions):
                rivals = rivals_of(self.model, fit, assumptions, fit.doubt.hopeful)
                revised, gain = self._choose_vapours(fit, rivals, tried, assumptions.ripple)
            rippled = self._add_fringe(fit, assumptions, gain)
            if rippled and revised:
                tried.remove(frozenset(np.flatnonzero(revised.column_ppm).tolist()) | self._all)
            if not (rippled or revised) and fit.settled:
                break
            again = replace(rippled or revised or fit.solution, band_errors=start.band_errors)
            fit = fitter.fit(spectrum, assumptions, again, fit)
            # A choice stands if the fit went where the choice's linear account said that it would.
            doubtful = bool(rippled) or (revised is not None and fit.steps > _PREDICTED_STEPS)
            fit, steps = fit._replace(settled=True), steps + fit.steps + 1
        return self.appraise(fit, assumptions)

    def _is_plain(self, fit: Fit, assumptions: Assumptions) -> bool:
        """Whether the fit shows no trace of a vapour, in its residual or among its gases."""
        column, variance = fit.solution.column_ppm[: self._gases], fit.spread.diagonal()
        shown = (column**2 > _SHOWN_SIGMAS**2 * variance[: self._gases]) & ~self.model.in_air
        gases = np.flatnonzero(shown).tolist()
        return plain_evidence(self.model, fit, assumptions, gases, fit.doubt.hopeful) is not None

    def _choose_vapours(
        self, fit: Fit, rivals: Rivals, tried: set[frozenset[int]], ripple: float
    ) -> tuple[Solution | None, float]:
        """A start with other vapours, if they explain clearly more than gases do; and the gain."""
        column, is_gas = fit.solution.column_ppm, rivals.is_gas
        usual = self.model.usual_ppm > 0
        now = [s for s in fit.species if rivals.signal(s, column[s]) > 2]
        best, gain = rivals.best(now, np.ones(len(column), bool)), 0.0
        if any(not (is_gas[s] or usual[s]) for s in best.amounts) or rivals.alone().max() > 4:
            best = min(best, rivals.best([], np.ones(len(column), bool)), key=lambda e: e.cost)
        if any(not (is_gas[s] or usual[s]) for s in best.amounts):
            plain = rivals.best(now, is_gas | usual)
            gain = plain.cost - best.cost
            best = best if gain > CLEARLY else plain
        amounts = best.amounts
        if self.model.is_ftir:
            # Its baseline always has faint features that some vapour fits. They harm no sharp line.
            amounts = {s: a for s, a in amounts.items() if is_gas[s] or a * self._peaks[s] > ripple}
        chosen = self._all | frozenset(amounts)
        if chosen in tried:
            return None, 0.0
        tried.add(chosen)
        revised = np.zeros(len(column))
        revised[: self._gases] = column[: self._gases] * self.model.in_air
        revised[list(amounts)] = list(amounts.values())
        return replace(fit.solution, column_ppm=revised), gain

    def _add_fringe(self, fit: Fit, assumptions: Assumptions, to_beat: float) -> Solution | None:
        if self._fringes is None or not assumptions.native:
            return None
        scaled = fit.residual / np.sqrt(fit.doubt.hopeful)
        fringe = self._fringes.strongest(scaled)
        gain = fringe.power * float(scaled @ scaled) / np.count_nonzero(fit.weight)
        if fringe.power < FRINGE_POWER or gain < max(to_beat, FRINGE_POWER / 2):
            return None
        solution = fit.solution
        if len(solution.fringes) >= _MOST_FRINGES:
            powers = _fringe_powers(fit, solution)
            if gain < powers.min():
                return None
            solution = _keeping_fringes(solution, powers > powers.min())
        return replace(solution, fringes=(*solution.fringes, self._fringes.shapes(fringe)))

    def appraise(self, fit: Fit, assumptions: Assumptions, contested: bool = True) -> Estimate:
        """How far a fit can be believed, gas by gas. Unless `contested`, no rivals are sought."""
        gases, count, doubt, solution = self._gases, len(fit.species), fit.doubt, fit.solution
        variance, spread = doubt.total, fit.spread
        temperature_k, pressure_atm, per_column = self._weather(solution, assumptions)
        column = solution.column_ppm[:gases]
        # The ppm's derivatives in each parameter: first of the column alone, then with the weather.
        by = np.zeros((2, gases, len(spread)))
        by[:, range(gases), range(gases)] = per_column
        weather = slice(count, count + 2)
        thinner = SCALES[:2] * (1, -1) * self.model.response.follows_weather
        by[1, :, weather] = np.outer(column * per_column, thinner)
        moved = by.reshape(2 * gases, -1) @ spread
        total = np.vecdot(moved, by.reshape(2 * gases, -1)).reshape(2, gases)
        filters = moved.astype(np.float32) @ fit.jacobian / variance
        noise = (
            np.square(filters) @ np.broadcast_to(np.float32(doubt.random), variance.shape)
        ).reshape(2, gases)
        noise = np.minimum(noise, total)
        ppm = column * per_column
        span = np.hypot(solution.band_errors[:gases], _LIBRARY_ERROR * (not assumptions.native))
        span = np.hypot(span, assumptions.zero_scale_doubt)
        # The weather scales an amount, so a reading that is too low would understate its own doubt.
        scaling = np.sqrt(np.maximum(total[1] - total[0], 0)) / np.maximum(np.abs(ppm), 1e-30)
        scaling = np.minimum(scaling, 1)
        skew = ppm**2 * (np.square(np.expm1(2 * scaling) / 2) - scaling**2)
        held = by[1] @ fit.forgone
        zero = np.square(assumptions.zero_doubt_ppm)
        sigma = np.sqrt(spread.diagonal()[:gases])
        doubt_ppm = np.sqrt(total[0] + zero) * fit.growth[:gases]

        contest = Contest(np.zeros(gases), np.zeros(gases), False, {})
        if contested:
            contest = hold_contest(self.model, fit, assumptions, ppm / doubt_ppm)
        absorbed = np.minimum(np.maximum(fit.each.sum(axis=0), 0), 20)
        strength, squares = band_strength(self.model), np.square(fit.weight)
        brightness = np.exp(-np.minimum(np.maximum(fit.background, -12), 12))
        level = float(brightness @ squares / squares.sum())
        freedom = max(int(np.count_nonzero(fit.weight)) - len(fit.prior), 1)
        return Estimate(
            fit=fit,
            ppm=ppm,
            noise_ppm=np.sqrt(noise[1]),
            bias_ppm=np.sqrt(total[1] - noise[1] + zero + np.square(span * ppm) + held**2 + skew),
            doubt_ppm=doubt_ppm,
            doubt_noise_ppm=np.sqrt(noise[0]) * fit.growth[:gases],
            correlation=spread[:gases, :gases] / sigma / sigma[:, None],
            per_column=per_column,
            scale_doubt=math.sqrt(
                thinner @ spread[weather, weather] @ thinner
                + (thinner @ fit.forgone[weather]) ** 2
                + assumptions.zero_scale_doubt**2
            ),
            temperature_k=temperature_k,
            pressure_atm=pressure_atm,
            contest=contest,
            inflation=sigma / self._unspoilt(fit) if contest.unknown else np.ones(gases),
            band_light=strength @ (squares * np.exp(-absorbed)) / (strength @ squares + 1e-30),
            level=level,
            noise=math.sqrt(doubt.noise.usual) / level,
            residual=math.sqrt(float(np.sum(fit.residual**2 / doubt.noise.variance)) / freedom),
        )

    def _weather(self, solution: Solution, assumptions: Assumptions) -> tuple[float, float, float]:
        """The temperature, the pressure, and the ppm that a ppm of column is in them."""
        response, conditions = self.model.response, solution.conditions
        if not response.follows_weather:
            conditions = response.conditions(*assumptions.weather)
        kelvin, atm = np.exp(conditions * SCALES)[:2] * (
            response.temperature_k,
            response.pressure_atm,
        )
        return float(kelvin), float(atm), 1 / float(density(conditions))

    def _unspoilt(self, fit: Fit) -> Floats:
        """Each column's uncertainty if there were no vapours and nothing unexplained."""
        kept: Bools = np.ones(len(fit.prior), bool)
        kept[self._gases : len(fit.species)] = False
        matrix = normal_equations(fit.jacobian, fit.doubt.hopeful**-0.5, fit.prior)[0]
        return np.sqrt(inverse(matrix[kept][:, kept]).diagonal()[: self._gases])


def _split_amplitudes(solution: Solution) -> list[Floats]:
    """Those of the other shapes, and then each fringe's."""
    ends = np.cumsum([len(shapes) for shapes in solution.fringes])
    return np.split(solution.amplitudes, len(solution.amplitudes) - ends[-1] + np.r_[0, ends[:-1]])


def _fringe_powers(fit: Fit, solution: Solution) -> Floats:
    """How far each of a solution's fringes would stand out of this fit's noise, in nats."""
    scale = fit.fitted * fit.weight / np.sqrt(fit.doubt.hopeful)
    pairs = zip(_split_amplitudes(solution)[1:], solution.fringes, strict=True)
    return np.array([np.sum(np.square(own @ shapes * scale)) / 2 for own, shapes in pairs])


def _keeping_fringes(solution: Solution, kept: Bools) -> Solution:
    others, *each = _split_amplitudes(solution)
    return replace(
        solution,
        fringes=tuple(compress(solution.fringes, kept)),
        amplitudes=np.concatenate([others, *compress(each, kept)]),
    )


def _without_faded_fringes(fit: Fit, start: Solution) -> Solution | None:
    """A start without the remembered fringes that this spectrum would have shown, but does not."""
    if not start.fringes:
        return None
    faded = _fringe_powers(fit, fit.solution) < FRINGE_POWER
    faded &= _fringe_powers(fit, start) > 2 * FRINGE_POWER
    if not faded.any():
        return None
    return replace(_keeping_fringes(fit.solution, ~faded), band_errors=start.band_errors)
