"""Matched filters that settle the plain cases of the contest between gases and vapours.

They are made once for a model and serve every sensor. So they are weaker than the contest itself,
which is held whenever they leave a doubt.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from streamdet.arrays import Floats
from streamdet.fitting.assumptions import own_instrument
from streamdet.model import Model

# A gas is plain if the part of its band that no mixture of vapours can make stands out this far.
PLAIN_SIGMAS = 6.0
# The filters are made for all pixels, and do not serve a sensor that lacks more than this share.
_MOST_MISSING = 0.1
# The bands of air change their shape as they saturate. These are shares of each one's range.
_AIR_SHARES = (0.02, 0.3, 0.1)


class MatchedFilters:
    def __init__(self, model: Model) -> None:
        weak, gases = model.response.weak, len(model.gases)
        parts = weak[:gases], own_instrument(model, 0).baseline, air_shapes(model), weak[gases:]
        rows = _unit(np.concatenate(parts, dtype=float))
        fitted = len(rows) - len(model.interferents)
        products = rows @ rows.T + 1e-9 * np.eye(len(rows))
        # [gas, pixel]: its net analyte signal, the part of its band that nothing else can make.
        self._net = _unit(np.linalg.inv(products)[:gases] @ rows).astype(np.float32)
        # [vapour, pixel]: what a fit without it would leave of it.
        taken = np.linalg.solve(products[:fitted, :fitted], products[:fitted, fitted:])
        self._left = _unit(rows[fitted:] - taken.T @ rows[:fitted]).astype(np.float32)

    def evidence(
        self,
        gases: Sequence[int],
        bands: Floats,
        residual: Floats,
        seen: Floats,
        variance: Floats | float,
        vapour_sigmas: float,
    ) -> Floats | None:
        """By how many nats, at least, each of these gases beats the vapours.

        `bands` are their absorbances in a fit without vapours, which has this weighted light and
        leaves this residual. None unless each is plain, and no vapour stands `vapour_sigmas` out.
        """
        used = seen > 0
        if np.count_nonzero(used) < (1 - _MOST_MISSING) * len(seen):
            return None
        information = (seen / variance).astype(np.float32)
        scores = self._left @ (residual * information)
        # The filters have unit length, so the worst pixel bounds their noise and spares most sums.
        precision = seen * information
        near = scores > vapour_sigmas * math.sqrt(max(precision.min(), 0))
        if (scores[near] > vapour_sigmas * np.sqrt(np.square(self._left[near]) @ precision)).any():
            return None
        if not len(gases):
            return np.zeros(0)
        net = self._net[gases]
        per_light = net * used / np.maximum(seen, 1e-9)
        signal = np.vecdot(net, bands) + per_light @ residual
        # A vapour could differ from the gas just where there is no pixel to show it.
        signal -= 2 * np.abs(net * bands) @ ~used
        sigmas = signal / np.sqrt((per_light * per_light * variance).sum(axis=1))
        return np.asarray(sigmas**2 / 2) if (sigmas > PLAIN_SIGMAS).all() else None


@functools.lru_cache(4)
def matched_filters(model: Model) -> MatchedFilters | None:
    """None for an FTIR, whose baseline and weights differ too much between spectra."""
    return None if model.is_ftir else MatchedFilters(model)


def air_shapes(model: Model) -> Floats:
    """[shape, pixel]: how the bands of air change as they saturate, and with the conditions."""
    response, shapes = model.response, []
    for share in _AIR_SHARES:
        column = np.zeros(len(model.species))
        column[: len(model.gases)] = share * model.instrument.top_ppm
        air = response.linearise(np.flatnonzero(model.in_air).tolist(), column, np.zeros(4))
        shapes += [*air.each]
    return np.array([*shapes, *air.by_conditions.sum(axis=0)])


def _unit(rows: Floats) -> Floats:
    return np.asarray(rows / np.maximum(np.sqrt(np.vecdot(rows, rows)), 1e-30)[:, None])
