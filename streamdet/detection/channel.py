"""One sensor's channel. It sees only the frames at which something happens or falls due.

It then fits the mean of the frames since the air last changed, updates each gas's state, and makes
the fit linear, so that the following frames can be compared with it cheaply.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamdet.arrays import Bools, Floats
from streamdet.detection.background import Background
from streamdet.detection.bands import WANDER, Bands
from streamdet.detection.conclusions import Conclusions
from streamdet.detection.expectations import Expectations
from streamdet.detection.finding import Finding
from streamdet.detection.finding_maker import FindingMaker
from streamdet.detection.judgement import MOST_NOISE, Judge, Judgement
from streamdet.detection.linearisation import Linearisation, linearise
from streamdet.detection.onset import read_onset
from streamdet.detection.plume import Plume
from streamdet.detection.schedule import Schedule
from streamdet.detection.sight import STUCK_FRAMES, Limits, Sight
from streamdet.detection.states import GasStates, State
from streamdet.fitting.assumptions import Assumptions
from streamdet.fitting.estimator import Estimate
from streamdet.fitting.matched import PLAIN_SIGMAS
from streamdet.fitting.solution import Solution
from streamdet.networks.chain import Verdict

OnFinding = Callable[[Finding], int | None]

# Drift can fire a CUSUM too. It vouches for a gas only if the window shows a rise that
# is this near to the budget, and the fit, which allows for drift, finds it within this leeway.
_SHORTFALL_SIGMAS, _LEEWAY_SIGMAS = 1.2, 0.4
# In a plume, a fit stands for at least this long.
_PLUME_FIT_S = 150.0
# A rest ends after a second, or after this many frames.
_RESTING_FRAMES = 100


class Frame(NamedTuple):
    pixels: Floats
    time_ns: int
    sequence: int


class Glance(NamedTuple):
    """What the scan made of one frame."""

    verdict: Verdict
    # Whether the linearisation fails to describe it, and whether the sensor only repeats itself.
    leapt: bool
    frozen: bool


class Setup(NamedTuple):
    """What the configuration and the last zero say about a sensor."""

    background: Background
    limits: Limits
    # Stated, or None.
    temperature_k: float | None = None
    pressure_atm: float | None = None
    full_scale: float | None = None


class Channel:
    def __init__(
        self, slot: int, judge: Judge, rows: Expectations, setup: Setup, schedule: Schedule
    ) -> None:
        self._slot, self._judge, self._rows, self.schedule = slot, judge, rows, schedule
        self._gases = len(judge.model.gases)
        self.states = GasStates(self._gases)
        self.plumes: list[Plume] = []
        self.judgement = Judgement.blind(self._gases, "starting")
        self._findings = FindingMaker(slot)
        self.start_afresh(setup)

    def start_afresh(self, setup: Setup) -> None:
        """Forget every measurement, but not which gases are present."""
        self.setup, background = setup, setup.background
        self.assumptions = background.assumptions.stating(setup.temperature_k, setup.pressure_atm)
        self.solution: Solution | None = background.air
        self._sight = Sight(self._judge.model, background, setup.full_scale)
        self._bands = Bands(self._gases + 1)
        self._conclusions = Conclusions(self.states, self.schedule, self._judge.model.in_air)
        self._missing: Bools | None = None
        # One frame's noise: at a usual pixel, in transmittance; and in each gas.
        self._noise = 0.0
        self.frame_ppm: Floats = np.zeros(self._gases)
        self.per_column, self._fitted_frames, self._level = 1.0, 1, 1.0
        self._scale_doubt = 0.0
        self.estimate: Estimate | None = None
        self._spectrum_reasons: tuple[str, ...] = ()
        self.plumes, self._rows.due_count[self._slot] = [], 0
        self.on_standby = self.schedule.has_to_wait and not self._judge.model.is_ftir
        if self.on_standby:
            self._rows.stand_by(self._slot, background, self.schedule.thresholds.cusum)
        else:
            self._rows.expect_nothing(
                self._slot, np.zeros(len(self.assumptions.weight), np.float32)
            )

    def fit_soon(self) -> None:
        """Something has changed that a fit must take into account."""
        due, slot = self._rows.due_count, self._slot
        due[slot] = min(due[slot], self.schedule.soon(int(self._rows.history.count[slot])))

    def set_limits(self, limits: Limits) -> None:
        self.setup = self.setup._replace(limits=limits)
        for plume in self.plumes:
            plume.set_limits(limits.each[plume.curve.gas])
        self.fit_soon()

    def labels(self, linear: Bools) -> Bools:
        """The networks' labels for the frame last seen: the fit's, if it was fitted alone."""
        alone = self._rows.history.window(self._slot) == 1
        return self.judgement.present if alone else linear & self.judgement.known

    def see(self, frame: Frame, glance: Glance, on_finding: OnFinding) -> bool:
        """Take the frame that woke the channel.

        Returns whether the next frames are compared with the same expectations as this one.
        """
        slot, history, schedule = self._slot, self._rows.history, self.schedule
        schedule.observe(int(history.count[slot]), frame.time_ns)
        ages, missing = self._rows.cusums.fired(slot), np.isnan(frame.pixels)
        verdict, leapt, frozen = glance
        if self.on_standby and not (leapt or frozen or ages.any() or self.states.present.any()):
            turn = self._rows.due_count[slot], self._rows.due_ns[slot] = schedule.turn(
                frame.time_ns
            )
            if history.count[slot] < turn[0] and frame.time_ns < turn[1]:
                return True
            self.end_standby(frame, on_finding)
            return False
        if self.on_standby:
            schedule.presume_restless(ages[:-1] > 0)
            leapt, self.on_standby = True, False
        if self.judgement.is_blind and not (leapt or self._must_look(frame, frozen)):
            self.report(frame.time_ns, frame.sequence, on_finding)
            self._rows.due_ns[slot] = schedule.blind(frame.time_ns)
            return True
        unsettled = (leapt or ages.any()) and (
            self.judgement.is_blind or bool(self._spectrum_reasons + self._sight.lost)
        )
        changed = leapt or bool(ages.any())
        lost = self.judgement.is_blind or self._missing is None or schedule.resting
        # An FTIR's spectra are too few to pass over, even when a backlog brings them all at once.
        schedule.woken(bool(unsettled) and not self._judge.model.is_ftir)
        lost |= self._missing is not None and not np.array_equal(missing, self._missing)
        if changed and not (lost or frozen) and self._confirm_onset(frame, verdict):
            self.report(frame.time_ns, frame.sequence, on_finding)
            ages = np.minimum(ages, 1)
        leapt |= lost
        if leapt or frozen:
            history.restart(slot, np.where(missing, 0, frame.pixels))
            self._missing = missing
            self._conclusions.strangers.forget()
        elif self._pixels_have_stuck(frame):
            history.shorten(slot, STUCK_FRAMES[0])
        elif ages.any():
            history.shorten(slot, int(ages[ages > 0].min()))
        elif not self._fit_is_due(frame):
            self._assess_sight(float(verdict.light[0]))
            self.report(frame.time_ns, frame.sequence, on_finding)
            schedule.checked(frame.time_ns)
            self._rows.due_ns[slot] = schedule.due_ns(bool(self.plumes))
            return True
        if frozen:
            self._go_blind(frame, Judgement.blind(self._gases, "frozen"), on_finding)
        else:
            self._survey(frame, ages > 0, leapt, on_finding)
        return False

    def end_standby(self, frame: Frame, on_finding: OnFinding) -> None:
        """Fit the mean of all the frames so far, of which this is the last."""
        self.on_standby, self._missing = False, np.isnan(frame.pixels)
        self._survey(frame, np.zeros(self._gases + 1, bool), True, on_finding)

    def report(self, time_ns: int, sequence: int, on_finding: OnFinding) -> None:
        """Make a finding from the last fit, and from the latest reading of each plume."""
        finding = self._findings.make(self.judgement, self.states, self.plumes, time_ns, sequence)
        self.schedule.reported(time_ns, on_finding(finding))

    def _confirm_onset(self, frame: Frame, verdict: Verdict) -> bool:
        """Take in a gas that this frame alone shows plainly. Returns whether there is one."""
        found, model = self.judgement, self._judge.model
        if self.solution is None or self._spectrum_reasons or self.schedule.is_slow:
            return False
        new = found.known & (verdict.score > verdict.threshold) & ~self.states.present
        sigmas = verdict.change_ppm[:-1] / self.frame_ppm * (new & ~model.in_air)
        gas = int(sigmas.argmax())
        if sigmas[gas] < PLAIN_SIGMAS or found.noise > MOST_NOISE:
            return False
        dark, first_ppm = self.setup.background.dark, float(verdict.change_ppm[gas])
        with np.errstate(all="ignore"):
            onset = read_onset(
                model, self._rows, self._slot, self.solution, gas, frame.pixels, dark, first_ppm
            )
        if onset is None:
            return False
        ppm, noise = onset.column_ppm * self.per_column, onset.noise_ppm * self.per_column
        if ppm < (self.schedule.thresholds.sigmas + 1) * math.hypot(noise, found.doubt_ppm[gas]):
            return False
        bias = math.hypot(found.bias_ppm[gas], ppm * self._scale_doubt)
        self.judgement = found.with_gas(gas, ppm, noise, bias, verdict.score, verdict.threshold[0])
        self.states.hold(gas, ppm, self._level * onset.light)
        return True

    def _must_look(self, frame: Frame, frozen: bool) -> bool:
        """For a blind sensor whose frames are as they were: whether to try a fit all the same."""
        schedule = self.schedule
        if schedule.check_is_due(frame.time_ns):
            schedule.checked(frame.time_ns)
            return True
        return (
            frozen
            or self.judgement.reasons[0] != "bad_spectrum"
            or schedule.resting
            or not self._rows.due_count[self._slot]
        )

    def _pixels_have_stuck(self, frame: Frame) -> bool:
        """Whether pixels have stopped moving, or moved again, since this was last asked."""
        history = self._rows.history
        if history.window(self._slot) < STUCK_FRAMES[0]:
            return False
        means = (history.mean(self._slot, frames) for frames in STUCK_FRAMES)
        return self._sight.find_stuck(frame.pixels, means, self._noise)

    def _fit_is_due(self, frame: Frame) -> bool:
        """With nothing fired: whether the window needs fitting, which may cut it shorter."""
        slot, history, schedule = self._slot, self._rows.history, self.schedule
        if schedule.check_is_due(frame.time_ns) and (
            settled := [plume.curve.gas for plume in self.plumes if plume.has_settled(WANDER)]
        ):
            schedule.settle(settled)
            history.shorten(slot, schedule.frames_since_check() // 2 + 1)
            return True
        if keep := schedule.frames_to_keep(history.window(slot)):
            history.shorten(slot, keep)
        if keep or history.count[slot] >= self._rows.due_count[slot]:
            return True
        if not schedule.fit_is_due(frame.time_ns):
            return False
        schedule.postpone(frame.time_ns)
        if self.plumes:
            # The mean is never the same twice, and the CUSUMs still watch every other gas.
            return history.window(slot) > self._fitted_frames + _PLUME_FIT_S * schedule.rate_hz
        return not self._rows.is_unchanged(slot, self._fitted_frames, self._noise**2)

    def _survey(self, frame: Frame, fired: Bools, leapt: bool, on_finding: OnFinding) -> None:
        slot, rows, background = self._slot, self._rows, self.setup.background
        frames, mean = rows.history.window(slot), rows.history.mean(slot)
        assumptions = self._assumptions_for(frame.pixels, mean, frames)
        found = self._judge(background.transmittance(mean), assumptions, self.solution)
        if found.estimate is None:
            reasons = (*found.reasons, *self._sight.lost)
            self._go_blind(frame, replace(found, reasons=reasons), on_finding)
            return
        estimate, changed = found.estimate, fired | leapt
        # An FTIR's fit is too slow to make again for a display.
        self.estimate = estimate if self._judge.model.is_ftir else None
        self.solution, self.per_column = estimate.fit.solution, estimate.per_column
        self._fitted_frames, self._level = frames, found.level
        self._scale_doubt = estimate.scale_doubt
        rows.cusums.reset(slot, changed)
        self._bands.reset(changed)
        vouched = fired[:-1] & (not leapt)
        if vouched.any():
            rise, noise = rows.rise(slot, mean) * estimate.per_column, estimate.doubt_noise_ppm
            vouched &= rise > (self.schedule.thresholds.sigmas - _SHORTFALL_SIGMAS) * noise
            vouched &= rise < found.ppm + _LEEWAY_SIGMAS * noise
        conclusions, limits = self._conclusions, self.setup.limits
        self.judgement = conclusions.draw(
            found, estimate, frames, fired[:-1], vouched, limits, frame.time_ns
        )
        self._spectrum_reasons = self.judgement.reasons
        followed = np.flatnonzero(self.states.are(State.VARYING)).tolist()
        self.plumes = [plume for plume in self.plumes if plume.curve.gas in followed and frames > 1]
        # An alarm does not wait for the linearisation, unless the noise is needed first.
        departure = None if frames == 1 else np.nan_to_num((frame.pixels - mean) * background.gain)
        if departure is None:
            self._set_noise(found.noise * found.level, found.noise_ppm)
            self.report(frame.time_ns, frame.sequence, on_finding)
        if departure is None and self.schedule.resting:
            self._rest(frame.time_ns)
            return
        try:
            with np.errstate(all="ignore"):
                linear = linearise(self._judge.model, estimate, frames, departure, followed)
        except np.linalg.LinAlgError:
            self._go_blind(frame, Judgement.blind(self._gases, "bad_spectrum"), on_finding)
            return
        self._watch(linear, mean, frames)
        if departure is not None:
            self.report(frame.time_ns, frame.sequence, on_finding)
        growth = conclusions.urgency(found, fired[:-1], self.frame_ppm, limits)
        wait = self.schedule.fitted(frame.time_ns, frames, growth)
        if conclusions.clearing:
            wait = min(wait, max(STUCK_FRAMES[0] - frames, 1))
        rows.due_count[slot] = rows.history.count[slot] + wait
        rows.due_ns[slot] = self.schedule.due_ns(bool(self.plumes))

    def _rest(self, time_ns: int) -> None:
        """Leave the frames unwatched for a moment, and then fit the latest."""
        slot, rows = self._slot, self._rows
        self.plumes = []
        rows.cusums.stop(slot)
        rows.lowest[slot], rows.highest[slot] = 0, np.inf
        rows.due_count[slot] = rows.history.count[slot] + _RESTING_FRAMES
        rows.due_ns[slot] = self.schedule.blind(time_ns)

    def _assumptions_for(self, frame: Floats, mean: Floats, frames: int) -> Assumptions:
        assumptions = self.assumptions
        weight = self._sight.weight(frame, mean, self._noise * (frames > 1))
        if weight is not assumptions.weight:
            assumptions = replace(assumptions, weight=weight)
        if self.plumes and frames > 1:
            shapes = [plume.curve.shapes for plume in self.plumes]
            assumptions = replace(assumptions, mixing=np.concatenate(shapes))
        return assumptions

    def _set_noise(self, noise: float, frame_ppm: Floats) -> None:
        self._noise, self.frame_ppm = noise, frame_ppm
        self._assess_sight()

    def _assess_sight(self, light: float = 1.0) -> None:
        """`light` is the fraction of that in the last fit."""
        found, schedule, level = self.judgement, self.schedule, self._level * light
        noise = self._noise / level
        tolerable = self.setup.limits.tolerable_ppm(schedule.rate_hz, schedule.thresholds)
        faults = self._sight.reasons(level, noise, self.frame_ppm / light, tolerable)
        reasons = tuple(dict.fromkeys(self._spectrum_reasons + faults))
        self.judgement = replace(found, level=level, noise=noise, reasons=reasons)

    def _watch(self, linear: Linearisation, mean: Floats, frames: int) -> None:
        """Set what the following frames are compared with."""
        slot, rows = self._slot, self._rows
        gain, noise = linear.gain, math.sqrt(linear.variance)
        self._set_noise(noise, gain[:-1] * noise * self.per_column)
        rows.expect(slot, linear, mean, frames, self.setup.background.gain)
        absent = np.append(self.states.are(State.ABSENT) & self.judgement.known, False)
        low, high = self._bands.around(linear, gain * noise, frames, absent)
        unwatched = np.append(self.states.are(State.VARYING), not gain[-1])
        low[unwatched], high[unwatched] = -np.inf, np.inf
        rows.cusums.expect(slot, low, high, self.schedule.thresholds.cusum)
        if self.judgement.noise > MOST_NOISE:
            rows.cusums.stop(slot)
        before = {plume.curve.gas: plume for plume in self.plumes}
        self.plumes = []
        for curve in linear.curves:
            plume = before.get(curve.gas) or Plume(curve, self.setup.limits.each[curve.gas])
            plume.curve = curve
            if curve.gas not in before:
                plume.take(self.judgement.ppm[curve.gas], self.frame_ppm[curve.gas])
            self.plumes.append(plume)

    def _go_blind(self, frame: Frame, found: Judgement, on_finding: OnFinding) -> None:
        """Stop measuring, for the reason that `found` gives."""
        self.judgement, self.solution, self.estimate = found, self.setup.background.air, None
        self.states.lose_sight()
        pixels = np.nan_to_num(frame.pixels, posinf=0, neginf=0)
        self._rows.history.restart(self._slot, pixels)
        self.plumes = []
        self._bands.reset()
        self._rows.expect_nothing(self._slot, pixels)
        self.report(frame.time_ns, frame.sequence, on_finding)
        self._rows.due_count[self._slot] = np.iinfo(np.int64).max // 2
        self._rows.due_ns[self._slot] = self.schedule.blind(frame.time_ns)
        if self.schedule.resting:
            self._rest(frame.time_ns)
