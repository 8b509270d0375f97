"""When one sensor is next fitted, checked and reported. It goes by the frames' times alone."""

from enum import Enum

import numpy as np

from streamdet.arrays import Bools
from streamdet.detection.budget import FULL_AVERAGE, Thresholds, stagger, thresholds

_SECOND_NS = 1_000_000_000
# The longest time between two fits; between two checks of the pixels, each with a finding; and
# between two findings of a sensor that is blind or in a plume.
_FIT_NS, _CHECK_NS, _BUSY_NS = 60 * _SECOND_NS, 10 * _SECOND_NS, _SECOND_NS
# An instrument whose spectra are this far apart has each one fitted.
_SLOW_NS = 1_900_000_000
# A window lets go of its older part when it is this long.
_WINDOW_S = 600.0
# A gas is restless when it has changed this many times in a row, each within so many frames.
_RESTLESS_CHANGES, _RESTLESS_FRAMES = 3, 100
# A sensor that is not ok rests after this many changes in a row, each within so many frames.
_UNSETTLED_CHANGES, _UNSETTLED_FRAMES = 8, 2
# A calm sensor is not fitted again within this time, so that however fast its frames come, fewer
# than one in a hundred meets a fit in progress. No sensor asks for fits faster than they are made.
_CALM_S, _FIT_TAKES_S = 0.5, 0.01
# The fits that a whole plant needs at once are spread thinly. Beyond the first slots, a sensor's
# turn comes after one frame for each slot, or after this time for each.
_FIRST_SLOTS, _TURN_NS = 16, 100_000_000
# So many turns are left free at the start, for the sensors that start in a gas and cannot wait.
_FREE_TURNS = 50
# Assumed until the frame rate has been measured; too high is the safe side.
_FIRST_RATE_HZ = 1000.0
_NEVER = np.iinfo(np.int64).max


class Growth(Enum):
    """The factor by which a window may grow before it is fitted again."""

    # A gas is neither confirmed nor ruled out.
    IN_DOUBT = 1.2
    # A gas is faint or near a limit, or there is a stranger.
    FAINT = 2.0
    # A gas is plain, but its reading is still noisy.
    ROUGH = 8.0
    CALM = 32.0


class Schedule:
    def __init__(self, slot: int, gases: int, false_alarm_days: float) -> None:
        self.false_alarm_days, self.rate_hz = false_alarm_days, _FIRST_RATE_HZ
        # Sensors that start together must not all be fitted at the same moment.
        self._share = 1 - 0.4 * stagger(slot)
        self._slot, self._rate_is_known = slot, False
        self._turn_ns: int | None = None
        self._mark: tuple[int, int] | None = None
        self._count = self._checked_count = 0
        self._fit_ns = self._check_ns = self._report_ns = 0
        self._wanted_ns = _NEVER
        self._unsettled = self._unsettled_at = 0
        self._changes, self._changed_at = np.zeros((2, gases), np.int64)

    @property
    def thresholds(self) -> Thresholds:
        return thresholds(self.false_alarm_days, self.rate_hz, len(self._changes))

    @property
    def is_slow(self) -> bool:
        return self.rate_hz * _SLOW_NS <= _SECOND_NS

    @property
    def has_to_wait(self) -> bool:
        """Whether the sensor is new, and so far back in the queue that its first fit must wait."""
        return self._slot >= _FIRST_SLOTS and not self._count

    def turn(self, now_ns: int) -> tuple[int, int]:
        """The count of frames and the time, either of which ends that wait. It begins now."""
        place = _FREE_TURNS + self._slot
        if self._turn_ns is None:
            self._turn_ns = now_ns + place * _TURN_NS
        return place, self._turn_ns

    def soon(self, count: int) -> int:
        """The count of frames by which to make a fit that every sensor needs. Zero means next."""
        return count + self._slot if self._slot >= _FIRST_SLOTS else 0

    def observe(self, count: int, now_ns: int) -> None:
        """The channel has been woken by its `count`-th frame."""
        self._count = count
        if self._mark is None:
            self._check_ns = now_ns + int(_SLOW_NS / self._share)
        else:
            frames, seconds = count - self._mark[0], (now_ns - self._mark[1]) / 1e9
            if seconds == 0 or (frames < 10 and 0 < seconds < 1):
                return
            if seconds > 0:
                self.rate_hz, self._rate_is_known = frames / seconds, True
        self._mark = count, now_ns

    def woken(self, unsettled: bool) -> None:
        """`unsettled`: by a change, in a spectrum that was already not understood."""
        if unsettled and self._count - self._unsettled_at <= _UNSETTLED_FRAMES:
            self._unsettled = min(self._unsettled + 1, _UNSETTLED_CHANGES)
        else:
            # After a rest the frames get one chance to have settled.
            self._unsettled = (_UNSETTLED_CHANGES - 1) * self.resting
        self._unsettled_at = self._count

    @property
    def resting(self) -> bool:
        """Whether the spectrum changes so often, and is so little understood, that fitting every
        change would take the time of other sensors. It is then fitted twice a second or so."""
        return self._unsettled >= _UNSETTLED_CHANGES and not self.is_slow

    def due_ns(self, in_plume: bool) -> int:
        """When the channel must next be woken. A plume's findings are made without waking it."""
        return min(self._fit_ns, self._check_ns, _NEVER if in_plume else self._wanted_ns)

    def check_is_due(self, now_ns: int) -> bool:
        return now_ns >= self._check_ns

    def checked(self, now_ns: int) -> None:
        if self.check_is_due(now_ns):
            self._check_ns, self._checked_count = now_ns + int(_CHECK_NS * self._share), self._count

    def frames_since_check(self) -> int:
        return self._count - self._checked_count

    def fit_is_due(self, now_ns: int) -> bool:
        return now_ns >= self._fit_ns

    def postpone(self, now_ns: int) -> None:
        """Let the last fit stand for another period."""
        self._fit_ns = now_ns + int(_FIT_NS * self._share)

    def fitted(self, now_ns: int, frames: int, growth: Growth) -> int:
        """A window of `frames` has been fitted. Returns how many more frames may pass."""
        self.checked(now_ns)
        self.postpone(now_ns)
        factor = growth.value / (self._share**3 if growth is Growth.CALM else 1)
        wait = min(frames * (factor - 1), 2 * FULL_AVERAGE * self._share)
        known_hz = self.rate_hz * self._rate_is_known
        wait = max(wait, _FIT_TAKES_S * known_hz)
        if growth is Growth.CALM:
            wait = max(wait, self._slot, _CALM_S * known_hz)
        return 1 if self.is_slow else max(int(wait), 1)

    def frames_to_keep(self, frames: int) -> int:
        """What a window of this length should be cut to, or zero if it may stay."""
        most = min(2 * FULL_AVERAGE, _WINDOW_S * self.rate_hz)
        return max(min(int(most / 2), FULL_AVERAGE // 4), 1) if frames > most else 0

    def blind(self, now_ns: int) -> int:
        """When a sensor that cannot see is looked at again."""
        return now_ns + int(_BUSY_NS * self._share)

    def reported(self, now_ns: int, wanted_ns: int | None) -> None:
        """A finding has been made, and its listener wants the next no later than `wanted_ns`."""
        self._wanted_ns = min(wanted_ns or _NEVER, _NEVER)
        self._report_ns = min(now_ns + _BUSY_NS, self._wanted_ns)

    def report_is_due(self, now_ns: int) -> bool:
        """For a sensor in a plume."""
        return now_ns >= self._report_ns

    def restless(self, fired: Bools, varying: Bools) -> Bools:
        """Which gases keep changing, now that the CUSUMs of these have fired."""
        soon = self._count - self._changed_at < _RESTLESS_FRAMES
        self._changes = np.where(soon | varying, self._changes, 0) + fired
        self._changed_at[fired | varying] = self._count
        return (self._changes >= _RESTLESS_CHANGES) & (not self.is_slow)

    def presume_restless(self, gases: Bools) -> None:
        """Take these gases to be a plume's until they settle. That spares the fits to show it."""
        self._changes[gases], self._changed_at[gases] = _RESTLESS_CHANGES, self._count

    def settle(self, gases: list[int]) -> None:
        self._changes[gases] = 0
