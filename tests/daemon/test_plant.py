"""More sensors than are fitted at once."""

import numpy as np

from streamdet.frames import encode_frames
from streamdet.simulation.quick import spectra
from tests.support.daemon import Daemon, wait_for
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


def test_a_new_leak_goes_ahead_of_older_frames_in_a_backlog(model, tmp_path, sender):
    def message(light, first):
        numbers = first + np.arange(len(light))
        return b"".join(
            encode_frames(row, np.arange(2), number, 17 * 10**17 + number * 10**8)
            for row, number in zip(light, numbers.tolist(), strict=True)
        )

    light = spectra(model, ROOM, 160, 30, 0).reshape(80, 2, -1)
    light[48:, 0] = 0
    light[55:, 1] = spectra(model, ROOM | {"CO": 200}, 25, 30, 1)
    config = "[limits]\nmax_age_s = 0\nbatch_frames = 8"
    with Daemon(tmp_path, sender.source, config=config) as daemon:
        sender.send_bytes(message(light[:40], 0))
        wait_for(lambda: daemon.metric("frames_processed_total") == 80)
        heard = daemon.listen("alarm/", "status/")
        heard.next("status/1")
        sender.send_bytes(message(light[40:], 40))
        heard.next("status/0", status="failure")
    leaks = [body for topic, body in heard.messages if topic.startswith("alarm/CO/1/")]
    assert leaks[0]["sequence"] == 55
