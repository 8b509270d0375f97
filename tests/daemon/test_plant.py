"""More sensors than are fitted at once."""


import numpy as np

from streamdet.frames import encode_frames
from streamdet.simulation.quick import spectra
from tests.support.daemon import Daemon
from tests.support.gases import ROOM

SENSORS, FRAMES = 90, 33


def rounds(model):
    """Too few for the last sensor's turn to come. It has a leak too faint to end its wait."""
    for number in range(FRAMES):
        light = spectra(model, ROOM, SENSORS, 30, number)
        light[-1] = spectra(model, ROOM | {"CO": 14}, 1, 30, FRAMES + number)
        yield encode_frames(light, np.arange(SENSORS), number, 17 * 10**17 + number * 10**8)


def test_sensors_that_pause_on_standby_are_judged_by_what_they_sent(model, tmp_path, sender):
    with Daemon(tmp_path, sender.source, config="[limits]\nmax_age_s = 0") as daemon:
        alarms = daemon.listen("alarm/")
        for message in rounds(model):
            sender.send_bytes(message)
        assert alarms.alarm("CO", "detected", str(SENSORS - 1))["sequence"] == FRAMES - 1


def test_a_recording_that_ends_on_standby_is_judged_whole(model, tmp_path):
    (path := tmp_path / "plant.sdf").write_bytes(b"".join(rounds(model)))
    with Daemon(tmp_path, f"file:{path}") as daemon:
        assert daemon.wait() == 0
        raised = [(a["sensor"], a["sequence"]) for a in daemon.history() if a["gas"] == "CO"]
    assert raised == [(str(SENSORS - 1), FRAMES - 1)]
