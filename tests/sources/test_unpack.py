import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from streamdet.frames import encode_frames
from streamdet.sources.sdf import SdfDecoder
from streamdet.sources.unpack import Unpacker

PIXELS = 16


@given(
    st.lists(st.sampled_from(["float", "float", "float", "counts", "spoiled", "cut"]), max_size=30),
    st.lists(st.integers(1, 600), min_size=1, max_size=6),
)
def test_a_stream_gives_the_decoders_frames_wherever_its_reads_end(kinds, sizes):
    data = b""
    for number, kind in enumerate(kinds):
        pixels = np.full(PIXELS, number, np.uint16 if kind == "counts" else np.float32)
        frame = encode_frames(pixels, 0, number)
        data += {"spoiled": frame[:40] + b"\xff" + frame[41:], "cut": frame[:50]}.get(kind, frame)
    decoder, unpacker, found = SdfDecoder(PIXELS), Unpacker(PIXELS), []
    expected = Unpacker(PIXELS).frames(decoder.feed(data))["sequence"].tolist()
    edges = np.cumsum([0, *np.resize(sizes, len(data))])
    for start, end in zip(edges[edges < len(data)], edges[1:], strict=False):
        records = unpacker.stream(data[start:end])
        assert (records["pixels"] == records["sequence"][:, None]).all()
        found += records["sequence"].tolist()
    assert found == expected
    assert unpacker.decoder.damage.errors == decoder.damage.errors
