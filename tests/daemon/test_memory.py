import platform

import pytest

from streamdet.daemon.memory import release_freed_memory
from tests.support.memory import resident


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only the GNU C library can do it")
def test_holes_in_the_heap_go_back_to_the_system():
    blocks = [b"x" * size for size in [60_000] * 1000]
    del blocks[::2]
    before = resident()
    release_freed_memory()
    assert before - resident() > 20e6
