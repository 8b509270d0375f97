"""Every reason for a status other than `ok`: its status after NAMUR NE 107, and what to do."""

from collections.abc import Iterable
from typing import NamedTuple

from streamdet.messages import STATUSES, Health


class Reason(NamedTuple):
    """What a reason code means to an operator."""

    status: Health
    meaning: str
    remedy: str
    # There is no spectrum to judge a gas by, so every alarm stays at its level.
    blind: bool = False


REASONS: dict[str, Reason] = {
    "no_data": Reason(
        "failure",
        "The sensor has stopped sending, or has never sent.",
        "Check the instrument's power, its cable or network, and the program that sends spectra.",
        blind=True,
    ),
    "no_light": Reason(
        "failure",
        "The lamp is dark or the light path is blocked.",
        "Check the lamp, and clear the cell and its windows.",
        blind=True,
    ),
    "frozen": Reason(
        "failure",
        "The detector repeats old frames instead of measuring.",
        "Restart the instrument, and check the detector and its driver.",
        blind=True,
    ),
    "bad_spectrum": Reason(
        "failure",
        "What arrives does not look like a spectrum from this instrument.",
        "Check the lamp and the detector, and that the model was made for this instrument.",
        blind=True,
    ),
    "source_lost": Reason(
        "failure",
        "The folder that the spectra are saved into cannot be read.",
        "Check that the folder exists, and that its network share is mounted.",
    ),
    "stopped": Reason(
        "failure",
        "The daemon has been stopped. Only MQTT carries this reason.",
        "Start the daemon.",
        blind=True,
    ),
    "needs_zero": Reason(
        "check",
        "The sensor sends raw counts and has no zero to compare them with.",
        "Fill the cell with clean air or nitrogen, and run `streamdet zero`.",
        blind=True,
    ),
    "zeroing": Reason(
        "check",
        "A zero is being taken.",
        "Keep clean gas in the cell until it has finished.",
    ),
    "starting": Reason(
        "check",
        "The sensor has not yet been judged since the daemon started.",
        "Wait for its first spectrum, or for its turn among many sensors.",
        blind=True,
    ),
    "unknown_absorber": Reason(
        "out_of_spec",
        "Something absorbs light that is none of the model's gases.",
        "Look for the vapours named as candidates. To alarm on one, commission it as a gas.",
    ),
    "unreadable": Reason(
        "out_of_spec",
        "A gas cannot be measured, because a vapour or dead pixels hide its bands.",
        "Measure that gas with another detector. If the air is clean, check the pixels.",
    ),
    "over_range": Reason(
        "out_of_spec",
        "A gas is beyond the range, so there may be more of it than is shown.",
        "Treat the gas as above every limit. If this is usual here, use a shorter cell.",
    ),
    "clipped": Reason(
        "out_of_spec",
        "The detector is saturated in part of the spectrum.",
        "Lower the gain, the exposure or the lamp's power, and then zero the sensor again.",
    ),
    "low_snr": Reason(
        "out_of_spec",
        "The spectrum is too noisy.",
        "Clean the windows, and check the lamp, the alignment and the detector's cooling.",
    ),
    "low_sensitivity": Reason(
        "out_of_spec",
        "The sensor has lost so much sensitivity that it could miss a gas at its limit.",
        "Clean the windows, check the lamp and the detector, and then zero the sensor again.",
    ),
    "overload": Reason(
        "out_of_spec",
        "Frames arrive faster than they are processed, and some are dropped.",
        "Lower the frame rate, or share the sensors between more daemons.",
    ),
    "stale": Reason(
        "out_of_spec",
        "The frames are already old when they arrive.",
        "Check the link for a backlog, and check the clocks of the instrument and this computer.",
    ),
    "id_conflict": Reason(
        "out_of_spec",
        "Two sources send frames with this sensor's id.",
        "Give each instrument its own sensor id.",
    ),
    "weak_light": Reason(
        "maintenance",
        "The light has faded since the sensor was zeroed.",
        "Clean the windows or replace the lamp soon, and then zero the sensor again.",
    ),
    "limit_unseen": Reason(
        "maintenance",
        "A limit is set for a gas whose bands this sensor does not reach.",
        "Run `streamdet check` to learn which. Use another detector for it, and remove the limit.",
    ),
    "frames_lost": Reason(
        "maintenance",
        "Frames went missing or were damaged on the way.",
        "Check the cable, the baud rate or the network.",
    ),
    "bad_file": Reason(
        "maintenance",
        "A spectrum file could not be read and was skipped.",
        "Look at the file that the log names.",
    ),
    "progress_unsaved": Reason(
        "maintenance",
        "The list of the files that have been read cannot be saved.",
        "Free space on the disk of the state folder, or correct its permissions.",
    ),
    "clock_jump": Reason(
        "maintenance",
        "The clock that stamps the frames has jumped.",
        "If it happens again, check how the instrument's clock is set.",
    ),
    "sensor_limit": Reason(
        "maintenance",
        "More sensors are sending than the daemon admits, and the rest are ignored.",
        "Raise `max_sensors` in [limits], and restart the daemon.",
    ),
    "bad_reference": Reason(
        "maintenance",
        "The stored zero cannot be used.",
        "Run `streamdet zero` again. The log says what is wrong with the file.",
    ),
    "gpu_fallback": Reason(
        "maintenance",
        "The GPU failed and the CPU took over.",
        "Check the GPU's driver, and restart the daemon when convenient.",
    ),
    "reload_failed": Reason(
        "maintenance",
        "New settings were refused, and the old ones are still in force.",
        "Correct the mistake that the log names, and reload again.",
    ),
    "journal_failed": Reason(
        "maintenance",
        "The alarm journal cannot be written.",
        "Free space on the disk of the state folder, or correct its permissions.",
    ),
    "journal_damaged": Reason(
        "maintenance",
        "The alarm journal was damaged or deleted, and some of its history is lost.",
        "Check the disk and the standing alarms. Then `streamdet ack` ends this reason.",
    ),
    "evidence_failed": Reason(
        "maintenance",
        "The frames around an alarm could not be saved.",
        "Free space on the disk of the state folder, or correct its permissions.",
    ),
    "trend_failed": Reason(
        "maintenance",
        "The trend log cannot be written.",
        "Free space on the disk of the state folder, or correct its permissions.",
    ),
    "mqtt_down": Reason(
        "maintenance",
        "Messages are not getting through the MQTT broker.",
        "Check the broker, the network and the broker's access list. The log gives the cause.",
    ),
    "output_failed": Reason(
        "maintenance",
        "One of the daemon's outputs met an error within the last minute.",
        "Read the log, and report the error that it shows.",
    ),
}
# What a client shows for a code from a newer daemon.
_UNLISTED = Reason("maintenance", "This version does not know the reason.", "Read the log.")

BLIND = frozenset(code for code, reason in REASONS.items() if reason.blind)


def explain(code: str) -> Reason:
    """The table's entry for `code`, or a general one."""
    return REASONS.get(code, _UNLISTED)


def judge(reasons: Iterable[str]) -> tuple[Health, tuple[str, ...]]:
    """The worst status among `reasons`, and the reasons from worst to mildest."""
    ordered = sorted(set(reasons), key=lambda code: (-STATUSES.index(explain(code).status), code))
    return explain(ordered[0]).status if ordered else "ok", tuple(ordered)
