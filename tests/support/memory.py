"""The memory of the process that runs the tests."""

from pathlib import Path


def resident():
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096
