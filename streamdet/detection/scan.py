"""Compares a batch of frames with what is expected of their sensors. It changes nothing."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from streamdet.arrays import Bools, Floats, Ints
from streamdet.detection.expectations import Expectations
from streamdet.detection.plume import Plume, Readings
from streamdet.detection.segments import Segments
from streamdet.networks.backends import Backend
from streamdet.networks.chain import Verdict

# A departure whose weighted squares sum to more than this is no spectrum.
_WILD = 1e15


class Scan(NamedTuple):
    """The arrays have a row for each frame. A sensor's rows hold until its next fit."""

    # The frame less the expected spectrum, and what the networks make of that.
    departure: Floats
    verdict: Verdict
    # The CUSUMs' sums after the frame, and whether one of them fires.
    sums: Floats
    fired: Bools
    # Whether the linearisation fails to describe the frame.
    leapt: Bools
    # By segment, each followed gas's readings.
    readings: dict[int, list[Readings]]


def scan_frames(
    rows: Expectations,
    backend: Backend,
    segments: Segments,
    pixels: Floats,
    places: Ints,
    plumes: Mapping[int, Sequence[Plume]],
) -> Scan:
    """`places` are the frames' rows in `pixels`, and `plumes` are given by segment."""
    each = segments.each
    departure, weighted, wild = _departure(rows, segments, pixels, places)
    verdict = backend.run(rows.projections, segments.slots, segments.lengths, weighted)
    variance = np.maximum(verdict.variance, rows.least_variance[each])
    sigma = rows.gain[each] * (np.sqrt(variance) / verdict.light)
    health = np.concatenate([verdict.variance, verdict.light], axis=1)
    readings = {}
    for index, followed in plumes.items():
        start, least = int(segments.starts[index]), rows.least_variance[segments.slots[index]]
        own = slice(start, start + int(segments.lengths[index]))
        readings[index] = [
            _read(plume, verdict.change_ppm[own], sigma[own], health[own, 0], least)
            for plume in followed
        ]
    sums, fired = rows.cusums.scan(segments, verdict.change_ppm, sigma)
    leapt = ((health < rows.lowest[each]) | (health > rows.highest[each])).any(axis=1) | wild
    return Scan(departure, verdict, sums, fired, leapt, readings)


def _departure(
    rows: Expectations, segments: Segments, pixels: Floats, places: Ints
) -> tuple[Floats, Floats, Bools | bool]:
    """Each frame less the expected spectrum; that weighted; and the senseless frames."""
    weight, first = rows.weight[segments.each], int(places[0])
    with np.errstate(over="ignore", invalid="ignore"):
        if segments.single and places[-1] - first + 1 == len(places):
            departure = pixels[first : first + len(places)] - rows.history.expected[segments.each]
        else:
            departure = pixels[places]
            departure -= rows.history.expected[segments.each]
        weighted = departure * weight
        if np.vdot(weighted, weighted) < _WILD:
            return departure, weighted, False
        departure[np.isnan(departure) & (weight == 0)] = 0
        weighted = departure * weight
        wild = ~(np.vecdot(weighted, weighted) < _WILD)
    departure[wild] = weighted[wild] = 0
    return departure, weighted, wild


def _read(
    plume: Plume, change_ppm: Floats, sigma: Floats, variance: Floats, least_variance: Floats
) -> Readings:
    """One gas's readings. `sigma` and `variance` are changed to allow for its band's own error."""
    curve = plume.curve
    change = change_ppm[:, curve.gas]
    readings, squares = plume.read(change, sigma[:, curve.gas]), change * change
    np.sqrt(sigma * sigma + squares[:, None] * curve.leak, out=sigma)
    allowed = np.maximum(variance - squares * curve.leak_per_pixel, least_variance)
    np.minimum(variance, allowed, out=variance)
    variance[readings.lost] = np.inf
    return readings
