"""Raw IQ and WAV."""

import struct

import numpy as np
import pytest

from jodest.core import InvalidInputError
from tests.io.writers import batch, frames, one, pairs, radar, raw, scipy_wav, stacked, wav

FRAME = frames(2, 8)
WIDE = [f"c{name}_{end}" for name in ("f32", "f64", "i32", "i16", "u32", "u16") for end in ("le", "be")]


@pytest.mark.parametrize("layout", ["interleaved", "planar"])
@pytest.mark.parametrize("datatype", [*WIDE, "ci8", "cu8"])
def test_every_datatype_and_layout(datatype, layout):
    three = frames(3, 2, 8)
    body = b"".join(raw(frame, datatype, layout == "planar") for frame in three)
    items = batch(body, datatype=datatype, layout=layout)
    assert np.array_equal(stacked(items), three)
    assert items[0].observation.full_scale == (None if datatype[1] == "f" else 1.0)


@pytest.mark.parametrize(
    ("datatype", "body", "expected"),
    [
        ("ci8", b"\x80\x7f", -1 + 127j / 128),
        ("cu8", b"\x00\x80", -1 + 0j),
        ("ci16_be", b"\x40\x00\xff\xff", 0.5 - 1j / 32768),
        ("cu32_le", b"\xff\xff\xff\xff\x01\x00\x00\x80", 1 - 2**-31 + 2**-31 * 1j),
    ],
)
def test_the_integer_scale(datatype, body, expected):
    assert one(body, radar(1, 1), datatype=datatype).observation.values.tolist() == [[expected]]


def test_raw_samples_may_start_as_gzip_or_json_does():
    for start in (b"\x1f\x8b\x08\x00", b'{"iq'):
        assert one(start, radar(1, 2), datatype="cu8").observation.values[0, 0].real == start[0] / 128 - 1


@pytest.mark.parametrize(("datatype", "complaint"), [(None, "datatype=ci16_le"), ("ci16", "_le or _be")])
def test_raw_samples_need_a_whole_datatype(datatype, complaint):
    with pytest.raises(InvalidInputError, match=complaint):
        one(raw(FRAME), datatype=datatype)


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_pcm_of_every_width(width):
    observation = one(wav(FRAME, width)).observation
    assert np.array_equal(observation.values, FRAME)
    assert observation.full_scale == 1.0


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_float_wav(dtype):
    observation = one(scipy_wav(pairs(FRAME.T).reshape(8, 4).astype(dtype))).observation
    assert np.array_equal(observation.values, FRAME)
    assert observation.full_scale is None


def chunk(name, content, size=None, order="<"):
    size = len(content) if size is None else size
    return name + struct.pack(order + "I", size) + content + b"\0" * (len(content) % 2)


def description(coding=1, order="<"):
    return struct.pack(order + "HHIIHH", coding, 4, 10**6, 8 * 10**6, 8, 16)


SAMPLES = raw(FRAME, "ci16_le")
PCM_GUID = bytes.fromhex("0100000000001000800000aa00389b71")
CONTAINERS = {
    "extensible": b"RIFF....WAVE"
    + chunk(b"fmt ", description(0xFFFE) + struct.pack("<HHI", 22, 16, 0) + PCM_GUID)
    + chunk(b"data", SAMPLES),
    "other chunks": b"RIFF....WAVE"
    + chunk(b"fmt ", description())
    + chunk(b"auxi", b"odd")
    + chunk(b"data", SAMPLES)
    + chunk(b"LIST", b"notes"),
    "streamed": b"RIFF....WAVE" + chunk(b"fmt ", description()) + chunk(b"data", SAMPLES, 0xFFFFFFFF),
    "rf64": b"RF64....WAVE"
    + chunk(b"ds64", struct.pack("<QQQI", 0, len(SAMPLES), 8, 0))
    + chunk(b"fmt ", description())
    + chunk(b"data", SAMPLES, 0xFFFFFFFF)
    + chunk(b"LIST", b"notes"),
    "big-endian": b"RIFX....WAVE"
    + chunk(b"fmt ", description(order=">"), order=">")
    + chunk(b"data", raw(FRAME, "ci16_be"), order=">"),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_every_kind_of_wav_container(name):
    assert np.array_equal(one(CONTAINERS[name]).observation.values, FRAME)


def test_compressed_wav_is_refused():
    with pytest.raises(InvalidInputError, match="uncompressed"):
        one(b"RIFF....WAVE" + chunk(b"fmt ", description(7)) + chunk(b"data", SAMPLES))


def test_a_wav_rate_may_be_rounded_but_not_wrong():
    assert one(wav(FRAME, rate_hz=333_333), radar(rate_hz=1e6 / 3)).observation.values.shape == (2, 8)
    with pytest.raises(InvalidInputError, match=r"48,000 Hz.*1,000,000 Hz"):
        one(wav(FRAME, rate_hz=48_000))
