"""One spectrum's least-squares problem.

Its parameters are the columns of the gases and of any vapours, the temperature and pressure, the
axis shift and line width, and the amplitudes of baseline, bend and fringe shapes.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamdet.arrays import Floats
from streamdet.fitting.assumptions import Assumptions
from streamdet.fitting.doubt import TABLE_ERROR, Doubt
from streamdet.fitting.linear import inverse, normal_equations, step_holding
from streamdet.fitting.solution import Fit, Solution
from streamdet.model import Model
from streamdet.spectroscopy.response import LINE_SHAPE, MAX_PPM, SCALES

# A gas that reads this many sigmas below zero is standing in for something else, and is held at 0.
_NEGATIVE_SIGMAS = 5.0
# Every amount inherits the scatter of the fitted temperature and pressure. So where their
# logarithms are vaguer than this, as in dry air, they stay as expected until they are so many
# sigmas from it. The same holds for every FTIR, whose amounts are far steadier than they are.
_VAGUE_WEATHER, _WEATHER_SIGMAS = np.array([0.007, 0.025]), 3.0
# Ripples deeper than this are more likely a comb of lines than an etalon.
_FRINGE_PRIOR = 3e-3
# In sigmas of the zero's line shape. Among a thousand zeros one is four sigmas off, and a prior
# that held it back would leave a residual that looks like an unknown absorber.
_LINE_PRIOR = 3.0


class Point(NamedTuple):
    """The model at one set of parameters."""

    each: Floats
    slopes: Floats
    by_conditions: Floats
    background: Floats
    # Before and after any further blur.
    sharp: Floats
    fitted: Floats


class Step(NamedTuple):
    # The linear step, and where it leads along the curves of growth.
    linear: Floats
    moved: Floats
    residual: Floats
    # The parameters' covariance; and the chi-square by which the step may be off for being linear.
    spread: Floats
    curved: float
    forgone: Floats


class Problem:
    """One fit's parameters: the columns of `species`, then four conditions, then amplitudes."""

    def __init__(
        self, model: Model, spectrum: Floats, assumptions: Assumptions, start: Solution
    ) -> None:
        gases = len(model.gases)
        self._response, self._spectrum = model.response, spectrum
        self._blur, self._start = assumptions.blur, start
        self.species = [*range(gases), *(np.flatnonzero(start.column_ppm[gases:]) + gases).tolist()]
        self.count = count = len(self.species)
        self._knee_ppm = np.array([model.response.tables[s].knee_ppm for s in self.species])
        bends = assumptions.bends()
        self._mixing = bends[:0] if assumptions.mixing is None else assumptions.mixing
        # The shapes by which the lines of other gases differ from the air's follow their amounts.
        self._line_doubt, self._air = assumptions.zero_line_doubt, np.flatnonzero(model.in_air)
        lines = np.zeros((2 * (self._line_doubt is not None), len(spectrum)), np.float32)
        self._lines = slice(len(assumptions.baseline), len(assumptions.baseline) + len(lines))
        parts = [assumptions.baseline, lines, bends, *start.fringes, self._mixing]
        spreads = [100.0, _LINE_PRIOR, 1.0, *[_FRINGE_PRIOR] * len(start.fringes), 1.0]
        counts = [len(part) for part in parts]
        self._shapes = np.concatenate(parts) if sum(counts[1:]) else parts[0]
        centre, spread = assumptions.priors(model)
        # Weak priors keep every parameter defined, even one that no usable pixel reaches.
        self._prior = np.concatenate(
            [column_prior(model)[self.species], spread, np.repeat(spreads, counts)]
        )
        self.first: Floats = np.zeros(len(self._prior))
        self._expected = np.zeros(len(self._prior))
        self._conditions = slice(count, count + 4)
        self.first[:count], self._expected[self._conditions] = (
            start.column_ppm[self.species],
            centre,
        )
        self.first[self._conditions] = np.where(spread > 1e-5, start.conditions, centre)
        self.first[count + 4 :][: len(start.amplitudes)] = start.amplitudes
        self._vague = (_VAGUE_WEATHER / SCALES[:2] * (not model.is_ftir)).tolist()
        low, high = model.response.bounds
        self._bounds = np.minimum(low, centre), np.maximum(high, centre)
        rank = -max(len(spectrum) // 8, 1)
        self._bright = max(float(np.partition(spectrum, rank)[rank]), 1e-6)
        self._jacobian = np.empty((len(self._prior), len(spectrum)), np.float32)
        # The variance at a usual pixel, once it is known.
        self.noise = 0.0

    def _column(self, values: Floats) -> Floats:
        column = np.zeros(len(self._start.column_ppm))
        column[self.species] = values[: self.count]
        return column

    def evaluate(self, values: Floats) -> Point:
        linear = self._response.linearise(
            self.species, self._column(values), values[self._conditions]
        )
        by_conditions = linear.by_conditions.sum(axis=0)
        if self._line_doubt is not None:
            of_air = linear.by_conditions[self._air, LINE_SHAPE].sum(axis=0)
            self._shapes[self._lines] = (by_conditions[LINE_SHAPE] - of_air) * self._line_doubt[
                :, None
            ]
        background = values[self.count + 4 :].astype(np.float32) @ self._shapes
        sharp = light_of(linear.each.sum(axis=0) + background)
        fitted = self._blur(sharp[None])[0] if self._blur else sharp
        return Point(linear.each, linear.slopes, by_conditions, background, sharp, fitted)

    @property
    def _offset(self) -> float:
        """Far from the answer the logarithm of light is the more linear; near it, or in the dark,
        the plain difference is unbiased. This offset passes from one to the other."""
        return float(0.02 * self._bright + 20 * self.noise**0.5)

    def misfit(self, point: Point, weight: Floats) -> Floats:
        lit, offset = point.fitted + self._offset, self._offset
        return np.asarray(
            lit * weight * np.log(lit / np.maximum(self._spectrum + offset, offset / 4))
        )

    def jacobian(self, point: Point, weight: Floats) -> Floats:
        rows, light = self._jacobian, point.sharp if self._blur else point.sharp * weight
        np.multiply(point.slopes, light, out=rows[: self.count])
        np.multiply(point.by_conditions, light, out=rows[self._conditions])
        np.multiply(self._shapes, light, out=rows[self.count + 4 :])
        return self._blur(rows) * weight if self._blur else rows

    def step(
        self,
        values: Floats,
        jacobian: Floats,
        misfit: Floats,
        variance: Floats,
        growth: Floats,
        errors: Floats,
    ) -> Step:
        """The best linear step within the bounds."""
        matrix, gradient = normal_equations(jacobian, variance**-0.5, self._prior, misfit)
        spread = inverse(matrix)
        step = spread @ (gradient - (values - self._expected) / self._prior**2)
        if not (np.isfinite(step).all() and (spread.diagonal() > 0).all()):
            raise np.linalg.LinAlgError("the fit has left the range of numbers")
        held: dict[int, float] = {}
        for place, vague in enumerate(self._vague, self.count):
            back, variance = self._expected[place] - values[place], spread[place, place]
            # The prior has drawn the estimate in, and its scatter with it.
            scatter = variance * (1 - variance / self._prior[place] ** 2)
            if variance > vague**2 and (step[place] - back) ** 2 < _WEATHER_SIGMAS**2 * scatter:
                held[place] = back
        forgone = step - step_holding(spread, step, held)
        while True:
            wanted = values + step_holding(spread, step, held)
            allowed = wanted.copy()
            allowed[self._conditions] = np.minimum(
                np.maximum(wanted[self._conditions], self._bounds[0]), self._bounds[1]
            )
            sigmas = wanted[: self.count] / np.sqrt(spread.diagonal()[: self.count])
            sigmas[[place for place in held if place < self.count]] = 0
            if sigmas.min() < -_NEGATIVE_SIGMAS:
                allowed[sigmas.argmin()] = 0
            beyond = [p for p in np.flatnonzero(allowed != wanted).tolist() if p not in held]
            if not beyond:
                break
            held |= {place: allowed[place] - values[place] for place in beyond}
        step = wanted - values
        moved = self._move(values, step, growth)
        curved = float(self._curving(values, moved, errors) @ matrix.diagonal())
        return Step(
            step, moved, misfit - step.astype(np.float32) @ jacobian, spread, curved, forgone
        )

    def _move(self, values: Floats, step: Floats, growth: Floats) -> Floats:
        """Take a step as if each band went on growing with the same power of its column."""
        moved, column, power = values + step, values[: self.count], np.maximum(growth, 0.45)
        if (curved := (power < 0.95) & (column > 0) & (np.abs(moved[: self.count]) > 1e-9)).any():
            share = np.minimum(power * step[: self.count] / np.maximum(column, 1e-30), 30)
            moved[: self.count][curved] = (column * np.maximum(1 + share, 0.1) ** (1 / power))[
                curved
            ]
        moved[: self.count] = np.minimum(np.maximum(moved[: self.count], -MAX_PPM), 2 * MAX_PPM)
        return moved

    def _curving(self, values: Floats, moved: Floats, errors: Floats) -> Floats:
        """The square of how far each parameter's step may have strayed from a straight line."""
        step, count = np.abs(moved - values), self.count
        bend = np.minimum(0.3 * step, 1)
        bend[count + 4 :] *= 0.1
        reach = np.maximum(np.maximum(values[:count], moved[:count]), 0)
        bend[:count] = 0.3 * np.minimum(step[:count], reach) / (reach + 3 * self._knee_ppm)
        strayed = step * bend
        # Straying by a small part of a band's own error is of no account.
        strayed[:count] -= 0.3 * (errors[self.species] - TABLE_ERROR) * reach
        return np.asarray(np.square(np.maximum(strayed, 0)))

    def advance(
        self, values: Floats, point: Point, moved: Floats, weight: Floats, variance: Floats
    ) -> tuple[Floats, Point, Floats]:
        """Go to `moved`, or part of the way if the fit would be much worse there."""
        before = float(self.misfit(point, weight) ** 2 @ (1 / variance))
        for share in (1.0, 0.3, 0.1):
            between = values + share * (moved - values)
            point = self.evaluate(between)
            misfit = self.misfit(point, weight)
            if float(misfit**2 @ (1 / variance)) < 1.5 * before:
                break
        return between, point, misfit

    def finish(
        self,
        step: Step,
        point: Point,
        jacobian: Floats,
        weight: Floats,
        doubt: Doubt,
        errors: Floats,
        growth: Floats,
    ) -> Fit:
        moved, residual = step.moved, step.residual
        amplitudes = moved[self.count + 4 :].astype(np.float32)
        lasting = len(amplitudes) - len(self._mixing)
        solution = replace(
            self._start,
            column_ppm=self._column(moved),
            conditions=moved[self._conditions],
            band_errors=errors,
            amplitudes=amplitudes[:lasting],
        )
        lit = (point.fitted + self._offset) * np.maximum(weight, 1e-9)
        fitted = (self._spectrum + self._offset) * light_of(-residual / lit) - self._offset
        return Fit(
            solution=solution,
            species=self.species,
            each=point.each + step.linear[: self.count, None].astype(np.float32) * point.slopes,
            background=amplitudes @ self._shapes,
            mixing=amplitudes[lasting:] @ self._mixing,
            spectrum=self._spectrum,
            fitted=np.where(weight > 0, np.maximum(fitted, 0), point.fitted),
            weight=weight,
            residual=residual,
            jacobian=jacobian,
            prior=self._prior,
            spread=step.spread,
            forgone=step.forgone,
            pull=(moved - self._expected) / self._prior**2,
            doubt=doubt,
            growth=growth,
        )


def light_of(absorbance: Floats) -> Floats:
    return np.exp(-np.minimum(np.maximum(absorbance, -12), 12))


def growth_of(point: Point, column: Floats, seen: Floats) -> Floats:
    bands = point.each * (seen * seen)
    power = (
        column * np.vecdot(bands, point.slopes) / np.maximum(np.vecdot(bands, point.each), 1e-30)
    )
    return np.where(power > 0, np.minimum(np.maximum(power, 0.2), 1), 1.0)


@functools.lru_cache(4)
def column_prior(model: Model) -> Floats:
    """[species]: a spread so wide that it matters only where no pixel says anything."""
    prior = np.full(len(model.species), MAX_PPM)
    prior[: len(model.gases)] = np.minimum(100 * model.instrument.top_ppm, MAX_PPM)
    return prior
