"""The forward model in a form small enough to ship and quick enough to fit.

Each gas has a table of its absorbance (natural logarithm) at each pixel: a few fixed shapes, whose
weights follow a curve of growth and are polynomials in the conditions. Gases' absorbances add.

Amounts here are columns, written as the ppm that would give them at the instrument's own
temperature and pressure.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamdet.arrays import Floats, Ints

MAX_PPM = 1e6
# The drift that the tables cover, a little beyond what a model is specified for.
MAX_SHIFT_PIXELS = 0.3
MAX_WIDTH_ERROR = 0.12
# The polynomials' variables are log(T / T0), log(P / P0), the axis shift and the line-width error,
# each divided by its entry here, and then the humidity.
SCALES = np.array([0.1, 0.3, MAX_SHIFT_PIXELS, MAX_WIDTH_ERROR])
TEMPERATURE, PRESSURE, SHIFT, WIDTH, HUMIDITY = range(5)
LINE_SHAPE = slice(SHIFT, HUMIDITY)
# Catmull and Rom's cubic: from 1, t, t**2 and t**3 to the weights of four neighbouring nodes.
_CUBIC = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]) / 2


@dataclass(frozen=True, eq=False)
class GasTable:
    """One gas. Beyond the last node, and below zero, its curve of growth runs straight on."""

    # Node i + 1 lies where log(1 + column / knee_ppm) is i * step. There is a spare at each end.
    knee_ppm: float
    step: float
    # [term, variable]: the powers in each term of the polynomial. The first is the constant.
    powers: Ints
    # [node, term, shape]: per ppm of column.
    weights: Floats
    # [shape, pixel]
    shapes: Floats

    @property
    def node_ppm(self) -> Floats:
        return np.asarray(
            self.knee_ppm * np.expm1(self.step * np.arange(-1, len(self.weights) - 1))
        )

    def weights_at(self, column_ppm: Floats) -> Floats:
        """[column, term, shape], per ppm."""
        last = len(self.weights) - 3
        position = np.minimum(np.log1p(np.maximum(column_ppm, 0) / self.knee_ppm) / self.step, last)
        below = np.minimum(position.astype(int), last - 1)
        shares = ((position - below)[:, None] ** np.arange(4) @ _CUBIC).astype(np.float32)
        return sum(  # type: ignore[return-value]
            shares[:, offset, None, None] * self.weights[below + offset] for offset in range(4)
        )

    def value_and_slope(self, column_ppm: float) -> Floats:
        """[2, term, shape]: the weights for this column, and their slope per ppm."""
        last, amount = len(self.weights) - 3, max(column_ppm, 0.0)
        position = math.log1p(amount / self.knee_ppm) / self.step
        rate = amount / (amount + self.knee_ppm) / self.step if position < last else 0.0
        below = min(int(position), last - 1)
        t, c = min(position - below, 1.0), column_ppm
        by_power = (
            (c, c * t, c * t * t, c * t**3),
            (1, t + rate, t * (t + 2 * rate), t * t * (t + 3 * rate)),
        )
        shares = np.dot(by_power, _CUBIC).astype(np.float32)
        nodes = self.weights[below : below + 4]
        weights: Floats = shares @ nodes.reshape(4, -1)
        return weights.reshape(2, *nodes.shape[1:])

    def with_broadening(self) -> "GasTable":
        """Add a pressure term to a table that was measured at one pressure.

        Lorentzian lines k times as wide absorb k times as much as 1 / k of the gas would.
        """
        column = self.node_ppm.clip(0)
        bend = np.gradient(self.weights[:, :1], self.step, axis=0)
        bend *= (-SCALES[PRESSURE] * column / (column + self.knee_ppm))[:, None, None]
        return replace(
            self,
            powers=np.r_[self.powers, np.eye(5, dtype=int)[PRESSURE, None]],
            weights=np.concatenate([self.weights, bend], axis=1),
        )


class Linear(NamedTuple):
    """Absorbance about one state of the air."""

    # [gas, pixel]: each gas's absorbance, and its slope per ppm of column.
    each: Floats
    slopes: Floats
    # [gas, 4, pixel]: its slope in each of the first four variables.
    by_conditions: Floats


@dataclass(frozen=True, eq=False)
class Response:
    """The tables of an instrument's gases, and then those of its interferents."""

    tables: tuple[GasTable, ...]
    # The conditions that the tables are centred on, and the least and greatest that they cover.
    temperature_k: float
    pressure_atm: float
    temperature_range_k: tuple[float, float]
    pressure_range_atm: tuple[float, float]
    # Which table is water's, and the column at which humidity is 1. A gas whose lines lie on
    # water's absorbs less in humid air, and the humidity terms allow for that.
    water: int
    humid_ppm: float

    @property
    def follows_weather(self) -> bool:
        """False where water is known at one temperature and pressure only."""
        return bool(self.tables[self.water].powers[:, TEMPERATURE].any())

    @cached_property
    def weak(self) -> Floats:
        """[gas, pixel]: absorbance per ppm of a trace of each gas."""
        return np.array([table.weights[1, 0] @ table.shapes for table in self.tables])

    @cached_property
    def bounds(self) -> Floats:
        """[2, 4]: the least and greatest conditions at which the polynomials can be believed."""
        low = self.conditions(self.temperature_range_k[0], self.pressure_range_atm[0])
        high = self.conditions(self.temperature_range_k[1], self.pressure_range_atm[1])
        beyond = np.array([0.3, 0.3, 1.7, 2.5])
        return np.array([low - beyond, high + beyond])

    @cached_property
    def _terms(self) -> tuple[Ints, Floats, list[Ints]]:
        """Every term that any table has, with its derivatives, and which of them each table has."""
        powers, which = np.unique(
            np.concatenate([table.powers for table in self.tables]), axis=0, return_inverse=True
        )
        lowered = np.array([powers, *(powers - row for row in np.eye(5, dtype=int)[:4])]).clip(0)
        factors = np.array([np.ones(len(powers)), *powers.T[:4]])
        ends = np.cumsum([len(table.powers) for table in self.tables])
        return lowered, factors, np.split(which.ravel(), ends[:-1])

    def conditions(
        self,
        temperature_k: Floats | float | None = None,
        pressure_atm: Floats | float | None = None,
        shift_pixels: Floats | float = 0.0,
        width_error: Floats | float = 0.0,
    ) -> Floats:
        """The first four variables, along a new last axis."""
        warmth = 0.0 if temperature_k is None else np.log(temperature_k / self.temperature_k)
        weight = 0.0 if pressure_atm is None else np.log(pressure_atm / self.pressure_atm)
        values = np.broadcast_arrays(warmth, weight, shift_pixels, width_error)
        return np.asarray(np.stack(values, axis=-1) / SCALES)

    def _humidity(self, water_ppm: Floats | float) -> Floats:
        return np.asarray(np.sqrt(np.minimum(np.maximum(water_ppm / self.humid_ppm, 0), 1.5)))

    def absorbance(
        self,
        ppm: Floats,
        shift_pixels: Floats | float = 0.0,
        width_error: Floats | float = 0.0,
        temperature_k: Floats | float | None = None,
        pressure_atm: Floats | float | None = None,
    ) -> Floats:
        """[spectrum, pixel] for mixtures `ppm[spectrum, gas]`, in conditions for all or for each.

        These are true ppm. Gases beyond the last column of `ppm` are absent.
        """
        conditions = self.conditions(temperature_k, pressure_atm, shift_pixels, width_error)
        variables = np.zeros((len(ppm), 5))
        variables[:, :4] = conditions
        column = ppm * density(variables[:, :4])[:, None]
        variables[:, HUMIDITY] = self._humidity(column[:, self.water])
        total = np.zeros((len(ppm), self.tables[0].shapes.shape[1]), np.float32)
        for gas in np.flatnonzero(ppm.any(axis=0)):
            table = self.tables[gas]
            terms = np.prod(variables[:, None] ** table.powers, axis=2) * column[:, gas, None]
            weights = terms.astype(np.float32)[:, None] @ table.weights_at(column[:, gas])
            total += weights[:, 0] @ table.shapes
        return total

    def linearise(self, gases: Sequence[int], column_ppm: Floats, conditions: Floats) -> Linear:
        """The chosen `gases` in one mixture. `column_ppm` has an entry for every table."""
        lowered, factors, which = self._terms
        variables = np.append(conditions, self._humidity(column_ppm[self.water]))
        by_power = variables ** np.arange(lowered.max() + 1)[:, None]
        terms = (by_power[lowered, np.arange(5)].prod(axis=2) * factors).astype(np.float32)
        rows = np.empty((len(gases), 6, self.tables[0].shapes.shape[1]), np.float32)
        for row, gas in zip(rows, gases, strict=True):
            table = self.tables[gas]
            weights = terms[:, which[gas]] @ table.value_and_slope(float(column_ppm[gas]))
            np.matmul(weights.reshape(10, -1)[:6], table.shapes, out=row)
        return Linear(rows[:, 0], rows[:, 5], rows[:, 1:5])

    def curve(self, gas: int, column_ppm: Floats, water_ppm: float, conditions: Floats) -> Floats:
        """[column, pixel]: one gas's absorbance at several columns."""
        table = self.tables[gas]
        weights = self._terms_of(table, water_ppm, conditions) @ table.weights_at(column_ppm)
        return np.asarray((weights * column_ppm.astype(np.float32)[:, None]) @ table.shapes)

    def tangent(self, gas: int, column_ppm: float, water_ppm: float, conditions: Floats) -> Floats:
        """[2, pixel]: one gas's absorbance at one column, and its slope per ppm."""
        table = self.tables[gas]
        terms = self._terms_of(table, water_ppm, conditions)
        return np.asarray(terms @ table.value_and_slope(column_ppm) @ table.shapes)

    def _terms_of(self, table: GasTable, water_ppm: float, conditions: Floats) -> Floats:
        variables = np.array([*conditions, self._humidity(water_ppm)])
        return np.asarray(np.multiply.reduce(variables**table.powers, axis=1), np.float32)


def density(conditions: Floats) -> Floats:
    """The air's density in these conditions, as a fraction of that in the instrument's own."""
    logs = conditions * SCALES
    return np.asarray(np.exp(logs[..., PRESSURE] - logs[..., TEMPERATURE]))
