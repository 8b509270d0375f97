import pytest

from streamdet.detection.judgement import Judge


@pytest.fixture
def fits(monkeypatch):
    """A list that grows by one with each full fit."""
    made, judge = [], Judge.__call__
    monkeypatch.setattr(Judge, "__call__", lambda *args: made.append(1) or judge(*args))
    return made
