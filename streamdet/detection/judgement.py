"""What one spectrum says about each gas: the fit's amounts, and the networks' verdict on them."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamdet.arrays import Bools, Floats
from streamdet.candidate import Candidate
from streamdet.detection import light
from streamdet.fitting.assumptions import Assumptions, coverage
from streamdet.fitting.estimator import Estimate, Estimator
from streamdet.fitting.matched import matched_filters
from streamdet.fitting.rivals import CLEARLY
from streamdet.fitting.solution import Solution
from streamdet.model import Model
from streamdet.networks.classifier import NUMPY, classify, networks_of

# Noise alone goes this far for one gas in about three million spectra.
CONFIRMED_SIGMAS = 5.0
# Below about 7 dB noise drives pixels through zero, and the fit means little.
MOST_NOISE = 0.2
# Where noise is not the main doubt, the networks may not call a gas on less than this.
_PLAIN_SIGMAS = 4.0
# A gas cannot be judged once strangers have widened its uncertainty this much, or once other gases
# have taken all but this much of the light at its bands.
_INTERFERENCE = 2.0
_LEAST_BAND_LIGHT = 0.05
# A weak band covers a gas if it would show this little of it, or shows it this plainly. Errors in
# the band of CO2 gave ethane's weak band there up to 6 sigmas.
_FAINT_BAND_PPM, _FAINT_BAND_SIGMAS = 50.0, 12.0


@dataclass(frozen=True)
class Judgement:
    """Arrays follow the model's gases."""

    ppm: Floats
    # The uncertainty that averaging would shrink, and the rest.
    noise_ppm: Floats
    bias_ppm: Floats
    # The uncertainty that matters for whether a gas is there at all.
    doubt_ppm: Floats
    score: Floats
    threshold: float
    # The networks' label. It means nothing where `known` is false.
    present: Bools
    # Labelled, far out of the doubt, and clearly a better explanation than any vapour.
    confirmed: Bools
    known: Bools
    covered: Bools
    over_range: Bools
    reasons: tuple[str, ...]
    # The unabsorbed light; noise as a fraction of that; what is unexplained as a multiple of that.
    level: float = math.nan
    noise: float = math.nan
    residual: float = math.nan
    temperature_k: float = math.nan
    pressure_atm: float = math.nan
    candidates: tuple[Candidate, ...] = ()
    # None for a spectrum that could not be fitted.
    estimate: Estimate | None = None

    @classmethod
    def blind(cls, gases: int, *reasons: str) -> "Judgement":
        """For a spectrum that says nothing."""
        nan, no = np.full(gases, np.nan), np.zeros(gases, bool)
        return cls(nan, nan, nan, nan, nan, math.nan, no, no, no, ~no, no, reasons)

    @property
    def is_blind(self) -> bool:
        return math.isnan(self.noise)

    @property
    def sigma_ppm(self) -> Floats:
        return np.asarray(np.hypot(self.noise_ppm, self.bias_ppm))

    def with_gas(
        self, gas: int, ppm: float, noise: float, bias: float, score: Floats, threshold: float
    ) -> "Judgement":
        """The same, but for one gas that has since been confirmed, and the networks' new scores."""
        amounts = np.array([self.ppm, self.noise_ppm, self.bias_ppm])
        amounts[:, gas] = ppm, noise, bias
        this = np.arange(len(self.ppm)) == gas
        return replace(
            self,
            ppm=amounts[0],
            noise_ppm=amounts[1],
            bias_ppm=amounts[2],
            score=np.where(this, score, self.score),
            threshold=float(threshold),
            present=self.present | this,
            confirmed=self.confirmed | this,
        )

    def describe(self, gases: tuple[str, ...], ppm_scale: float = 1.0) -> dict[str, dict[str, Any]]:
        """The `gases` object of a reading."""
        described, threshold = {}, rounded(self.threshold)
        numbers = self.ppm * ppm_scale, self.sigma_ppm * ppm_scale, self.score
        flags = self.known, self.covered, self.present, self.confirmed, self.over_range
        columns = (column.tolist() for column in (*numbers, *flags))
        for gas, ppm, sigma, score, known, covered, present, confirmed, over_range in zip(
            gases, *columns, strict=True
        ):
            entry: dict[str, Any] = {
                "present": present if known else None,
                "confirmed": confirmed and known,
                "score": rounded(score) if covered else None,
                "threshold": threshold,
                "ppm": rounded(ppm) if known else None,
                "sigma_ppm": rounded(sigma) if known else None,
                "over_range": over_range,
            }
            if not known:
                cause = "interference" if covered else "not_covered"
                entry["reason"] = self.reasons[0] if self.is_blind else cause
            described[gas] = entry
        return described

    def conditions(self, ppm_scale: float = 1.0) -> dict[str, Any]:
        """The fields of a reading that belong to no one gas."""
        return {
            "residual": rounded(self.residual),
            "temperature_k": rounded(self.temperature_k),
            "pressure_atm": rounded(self.pressure_atm),
            "candidates": [
                {"name": one.name, "ppm": rounded(one.ppm * ppm_scale)} for one in self.candidates
            ],
        }


class Judge:
    def __init__(self, model: Model) -> None:
        self.model, self.estimator = model, Estimator(model)
        # Made now, so that no frame waits for them.
        matched_filters(model)
        self._networks, self._top_ppm = networks_of(model), model.instrument.top_ppm

    def __call__(
        self, transmittance: Floats, assumptions: Assumptions, start: Solution | None = None
    ) -> Judgement:
        """Judge one spectrum on the model's pixels. Pixels that are NaN are left out."""
        model, gases = self.model, len(self.model.gases)
        spectrum, assumptions, trouble = light.screen(model, transmittance, assumptions)
        if trouble:
            return Judgement.blind(gases, trouble)
        with np.errstate(over="ignore", under="ignore", invalid="ignore", divide="ignore"):
            try:
                found = self.estimator.estimate(spectrum, assumptions, start)
            except (ValueError, ArithmeticError):  # LinAlgError is a ValueError.
                return Judgement.blind(gases, "bad_spectrum")
        if not np.isfinite([found.ppm, found.bias_ppm, found.doubt_ppm]).all():
            return Judgement.blind(gases, "bad_spectrum")
        if not model.is_ftir and assumptions.native and light.has_no_baseline(found, assumptions):
            # Asking for a new zero would be dangerous advice if an absorber is the cause.
            return Judgement.blind(
                gases, "bad_spectrum" if assumptions.referenced else "needs_zero"
            )
        return self._conclude(found, assumptions)

    def label(self, ppm: Floats, doubt_ppm: Floats, correlation: Floats) -> tuple[Floats, float]:
        """The networks' scores and threshold for one set of estimates."""
        score, threshold = classify(
            NUMPY,
            self._networks,
            ppm[None],
            doubt_ppm[None],
            self.model.typical_ppm,
            correlation[None],
        )
        return score[0], float(threshold[0, 0])

    def _conclude(self, found: Estimate, assumptions: Assumptions) -> Judgement:
        contest, sigmas = found.contest, found.ppm / found.doubt_ppm
        score, threshold = self.label(found.ppm, found.doubt_ppm, found.correlation)
        noisy = (found.doubt_ppm < 2**0.5 * found.doubt_noise_ppm) & assumptions.native
        sure = contest.unknown or not assumptions.native
        plain = (sigmas > _PLAIN_SIGMAS + sure) & (contest.evidence > CLEARLY * sure)
        present = (score > threshold) & (plain | (noisy & (not contest.unknown)))
        covered = coverage(self.model, found.fit.weight)
        if not assumptions.native:
            # Another instrument may be quiet enough, or its path long enough, for a weak band.
            seen = plain & (sigmas > _FAINT_BAND_SIGMAS)
            covered |= seen | (CONFIRMED_SIGMAS * found.doubt_ppm < _FAINT_BAND_PPM)
        blotted = covered & (found.band_light < _LEAST_BAND_LIGHT) & ~present
        # Nor can a gas be ruled out that fits, though a stranger fits as well.
        rivalled = (found.inflation > _INTERFERENCE) | (contest.unknown & (sigmas > _PLAIN_SIGMAS))
        known = covered & (present | ~(rivalled | blotted))
        present &= known
        significant = known & (sigmas > CONFIRMED_SIGMAS)
        sigma = np.hypot(found.noise_ppm, found.bias_ppm)
        over_range = present & (found.ppm > 1.05 * self._top_ppm + 3 * sigma)
        flags = {
            "unknown_absorber": contest.unknown or (significant & (contest.evidence < 0)).any(),
            "unreadable": (blotted & ~self.model.in_air).any(),
            "over_range": over_range.any(),
            "low_snr": found.noise > MOST_NOISE,
        }
        judgement = Judgement(
            ppm=found.ppm,
            noise_ppm=found.noise_ppm,
            bias_ppm=found.bias_ppm,
            doubt_ppm=found.doubt_ppm,
            score=score,
            threshold=threshold,
            present=present,
            confirmed=present & significant & (contest.evidence > CLEARLY),
            known=known,
            covered=covered,
            over_range=over_range,
            reasons=tuple(reason for reason, holds in flags.items() if holds),
            level=found.level,
            noise=found.noise,
            residual=found.residual,
            temperature_k=found.temperature_k,
            pressure_atm=found.pressure_atm,
            estimate=found,
        )
        if flags["unknown_absorber"] or (significant & ~judgement.confirmed).any():
            names, scale = self.model.species, found.per_column
            candidates = tuple(
                Candidate(names[species], float(f"{column * scale:.4g}"))
                for species, column in contest.candidates.items()
            )
            return replace(judgement, candidates=candidates)
        return judgement


def rounded(value: Any) -> float | None:
    """Six figures, or None for what JSON cannot hold."""
    return float(f"{value:.6g}") if math.isfinite(value) else None
