"""The state of each gas at one sensor. It takes evidence to raise a gas, and to clear it."""

from enum import IntEnum

import numpy as np

from streamdet.arrays import Bools, Floats, Ints
from streamdet.detection.judgement import MOST_NOISE, Judgement
from streamdet.fitting.estimator import Estimate
from streamdet.fitting.rivals import CLEARLY


class State(IntEnum):
    ABSENT = 0
    # Something has been seen, but not yet enough. Averages are judged more often.
    SUSPECTED = 1
    # At a limit, and no worse an explanation than a vapour. It counts as present.
    AMBIGUOUS = 2
    PRESENT = 3
    # Present and changing from frame to frame. It is followed along its curve of growth.
    VARYING = 4
    # It seems to have gone, but pixels that have stuck would look the same. It counts as present.
    CLEARING = 5


class Evidence(IntEnum):
    """What one average says about a gas. Where several hold, the last of them counts."""

    # Too faint to confirm, and too much to rule out.
    INCONCLUSIVE = 0
    # A CUSUM has fired, or the gas is significant but a vapour explains the spectrum as well.
    SUGGESTIVE = 1
    # The spectrum cannot tell.
    UNREADABLE = 2
    # Consistent with nothing, and with well under what there was, in undiminished light.
    FALLEN = 3
    # Fallen, over enough frames to show that the pixels are alive.
    GONE = 4
    # Significant and at a limit, but neither clearly better nor clearly worse than a vapour.
    AT_LIMIT = 5
    # Called by the networks, significant within the budget, and clearly better than any vapour.
    CONFIRMED = 6
    # Confirmed, strong, and changing again and again.
    RESTLESS = 7


_0, _S, _A, _P, _V, _C = State
# The next state, by present state and evidence.
TRANSITIONS = np.array(
    [
        # INCONCLUSIVE, SUGGESTIVE, UNREADABLE, FALLEN, GONE, AT_LIMIT, CONFIRMED, RESTLESS
        [_0, _S, _0, _0, _0, _A, _P, _V],  # ABSENT
        [_S, _S, _0, _0, _0, _A, _P, _P],  # SUSPECTED
        [_A, _A, _A, _C, _0, _A, _P, _P],  # AMBIGUOUS
        [_P, _P, _P, _C, _0, _P, _P, _V],  # PRESENT
        [_P, _P, _P, _C, _0, _P, _P, _V],  # VARYING
        [_P, _P, _P, _C, _0, _P, _P, _P],  # CLEARING
    ]
)

# A reading within this many sigmas of zero is consistent with nothing.
NOTHING_SIGMAS = 2.0
# A gas at the edge of detection often reads nothing, but is seldom surely below this share of what
# it was. So it does not chatter.
_GONE_SHARE = 0.6
# A gas that vanishes together with the light may only be hidden, behind stray light or an offset.
# It is not cleared in less than this share of the light in which it was last seen.
_LIGHT_SHARE = 0.6
# The light in which a gas that stood before a restart is taken to have been seen.
_UNKNOWN_LIGHT = 0.5


class GasStates:
    def __init__(self, gases: int) -> None:
        self._enter(np.zeros(gases, np.int64))
        # The concentration and the light at which each gas was last beyond doubt.
        self._held_ppm, self._held_light = np.zeros((2, gases))

    def _enter(self, state: Ints) -> None:
        self.state = state
        self.present: Bools = state >= State.AMBIGUOUS.value
        self.ambiguous: Bools = self.are(State.AMBIGUOUS)

    def are(self, state: State) -> Bools:
        return np.asarray(self.state == state.value)

    def hold(self, gas: int, ppm: float, light: float = _UNKNOWN_LIGHT) -> None:
        """Take a gas to be present until the spectra show otherwise."""
        if not self.present[gas]:
            state = self.state.copy()
            state[gas] = State.PRESENT.value
            self._enter(state)
            self._held_ppm[gas], self._held_light[gas] = ppm, light

    def lose_sight(self) -> None:
        self._enter(TRANSITIONS[self.state, Evidence.UNREADABLE])

    def update(
        self,
        found: Judgement,
        estimate: Estimate,
        *,
        sigmas: Floats,
        budget_sigmas: float,
        vouched: Bools,
        restless: Bools,
        limit_ppm: Floats,
        alive: bool,
    ) -> Bools:
        """Weigh one average, in which each gas has these `sigmas`. Returns the gases it can tell.

        `vouched` are those whose CUSUM saw them rise, and `limit_ppm` the instant limits.
        `alive`: the pixels in use have been seen to move.
        """
        contest, ppm, doubt = estimate.contest, found.ppm, found.doubt_ppm
        # A CUSUM that fires has spent the budget already, unless bias could have fired it.
        prompted = (vouched | self.are(State.SUSPECTED)) & (doubt < 2 * estimate.doubt_noise_ppm)
        significant = sigmas > np.where(prompted, min(budget_sigmas, 4.0), budget_sigmas)
        dimmed = self.present & (found.level < _LIGHT_SHARE * self._held_light)
        fallen = (ppm + 3 * doubt < _GONE_SHARE * self._held_ppm) & found.covered & ~dimmed
        known = (found.known & ~(dimmed & ~significant)) | fallen
        rival_ppm = contest.column_ppm * estimate.per_column
        holds = {
            Evidence.SUGGESTIVE: significant | vouched,
            Evidence.UNREADABLE: ~known,
            Evidence.FALLEN: known & (sigmas < NOTHING_SIGMAS) & (fallen | ~self.present),
            Evidence.GONE: known & (sigmas < NOTHING_SIGMAS) & fallen & alive,
            Evidence.AT_LIMIT: (rival_ppm >= limit_ppm) & (np.abs(contest.evidence) <= CLEARLY),
            Evidence.CONFIRMED: found.present & significant & (contest.evidence > CLEARLY),
        }
        holds[Evidence.AT_LIMIT] &= (significant | contest.unknown) & found.covered
        holds[Evidence.RESTLESS] = holds[Evidence.CONFIRMED] & restless
        evidence = np.zeros(len(ppm), np.int64)
        for kind, gases in holds.items():
            evidence[gases] = kind.value
        if found.noise > MOST_NOISE:
            evidence[:] = Evidence.UNREADABLE
        self._enter(TRANSITIONS[self.state, evidence])
        certain, at_limit = evidence >= Evidence.AT_LIMIT.value, evidence == Evidence.AT_LIMIT.value
        self._held_ppm[certain] = np.where(at_limit, rival_ppm, ppm)[certain]
        self._held_light[certain] = found.level
        return np.asarray(known | at_limit)
