"""What follows from one fit: each gas's state, what to report, and how soon to fit again."""

from dataclasses import replace

import numpy as np

from streamdet.arrays import Bools, Floats
from streamdet.detection.budget import UNSEEN_BIAS
from streamdet.detection.judgement import Judgement
from streamdet.detection.schedule import Growth, Schedule
from streamdet.detection.sight import STUCK_FRAMES, Limits
from streamdet.detection.states import GasStates, State
from streamdet.detection.strangers import StrangerMemory
from streamdet.fitting.estimator import Estimate

# Above this many sigmas of a frame, one frame measures a gas well enough.
_STRONG_SIGMAS = 8.0
# A gas that reads this far from zero is worth looking at again soon.
_HINT_SIGMAS = 3.5
# A reading is fine once its noise is this share of it.
_FINE = 0.02


class Conclusions:
    """For one sensor, whose `states` it updates. `in_air` marks the gases of clean air."""

    def __init__(self, states: GasStates, schedule: Schedule, in_air: Bools) -> None:
        self._states, self._schedule, self._in_air = states, schedule, in_air
        self.strangers = StrangerMemory()
        # How many fits in a row have left a gas clearing.
        self.clearing = 0

    def draw(
        self,
        found: Judgement,
        estimate: Estimate,
        frames: int,
        fired: Bools,
        vouched: Bools,
        limits: Limits,
        time_ns: int,
    ) -> Judgement:
        """Update the gases' states, and return what findings need of the judgement."""
        frame_ppm = estimate.doubt_noise_ppm * frames**0.5
        restless = self._schedule.restless(fired, self._states.are(State.VARYING))
        sigmas = found.ppm / np.hypot(found.doubt_ppm, UNSEEN_BIAS * estimate.doubt_noise_ppm)
        known = self._states.update(
            found,
            estimate,
            sigmas=sigmas,
            budget_sigmas=self._schedule.thresholds.sigmas,
            vouched=vouched,
            restless=restless & (found.ppm > _STRONG_SIGMAS * frame_ppm) & ~found.over_range,
            limit_ppm=limits.instant_ppm,
            alive=frames >= STUCK_FRAMES[0]
            or self._schedule.is_slow
            # Where other gases keep the window short, a run of fits that are understood will do.
            or (self.clearing >= STUCK_FRAMES[0] - 1 and not estimate.contest.unknown),
        )
        self.clearing = (self.clearing + 1) * bool(self._states.are(State.CLEARING).any())
        ppm, strange = found.ppm, estimate.contest.unknown
        reasons = [reason for reason in found.reasons if reason in ("over_range", "unreadable")]
        ambiguous = self._states.ambiguous & (estimate.contest.column_ppm > 0)
        if ambiguous.any():
            ppm = np.where(ambiguous, estimate.contest.column_ppm * estimate.per_column, ppm)
        rivalled = ambiguous | (
            self._states.are(State.SUSPECTED) & (sigmas > self._schedule.thresholds.sigmas)
        )
        if strange or rivalled.any():
            reasons.append("unknown_absorber")
        if (self._states.present & ~known & found.known).any():
            reasons.append("unreadable")
        found = replace(
            found, ppm=ppm, known=known, reasons=tuple(dict.fromkeys(reasons)), estimate=None
        )
        return self.strangers.recall(found, strange, self._states.present, frames, time_ns)

    def urgency(self, found: Judgement, fired: Bools, frame_ppm: Floats, limits: Limits) -> Growth:
        """How much a longer average could still tell."""
        states, hinted = self._states, found.ppm > _HINT_SIGMAS * found.doubt_ppm
        likely = fired & ~states.present & (found.ppm > (_HINT_SIGMAS + 1) * found.doubt_ppm)
        if (states.are(State.SUSPECTED) | states.ambiguous | likely).any():
            return Growth.IN_DOUBT
        faint = found.ppm < _STRONG_SIGMAS * frame_ppm
        faint |= limits.near(found.ppm, found.noise_ppm)
        strange = found.estimate is not None and found.estimate.contest.unknown
        if strange or np.where(states.present, faint, hinted).any():
            return Growth.FAINT
        rough = states.present & ~self._in_air & ~states.are(State.VARYING)
        return (
            Growth.ROUGH if (rough & (found.noise_ppm > _FINE * found.ppm)).any() else Growth.CALM
        )
