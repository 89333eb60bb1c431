"""Raw IQ and WAV."""

import json
import struct

import numpy as np
import pytest

from jodest.core import InvalidInputError
from jodest.io import open_paths
from tests.io.writers import (
    batch,
    codes,
    frames,
    front_end,
    mat5,
    npy,
    one,
    pairs,
    radar,
    raw,
    scipy_wav,
    sigmf,
    stacked,
    wav,
)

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
    item = one(CONTAINERS[name])
    assert np.array_equal(item.observation.values, FRAME)
    assert not item.warnings


EIGHT = frames(8, 2, 8)
RECORDING = b"".join(raw(frame, "ci16_le") for frame in EIGHT)
HEADER = b"RIFF....WAVE" + chunk(b"fmt ", description())


@pytest.mark.parametrize("cut_off", [b"", b"\1\2\3" * 7])
@pytest.mark.parametrize(
    "stated", [0, 36, 128, len(RECORDING) - 8, len(RECORDING) + 30, 0x7FFFF000, 0x80000000]
)
def test_a_wav_is_read_whole_whatever_length_it_states(stated, cut_off):
    items = batch(HEADER + chunk(b"data", RECORDING, stated) + cut_off)
    assert np.array_equal(stacked(items), EIGHT)
    assert all(codes(item) == ["wav_length"] for item in items)


def test_silence_past_the_stated_length_is_samples_too():
    assert len(batch(HEADER + chunk(b"data", bytes(512), 128))) == 8


@pytest.mark.parametrize("tail", [b"TAG".ljust(128), b"ID3\4" + bytes(200), chunk(b"id3 ", b"odd")[:-1]])
def test_tags_after_the_samples_are_no_samples(tail):
    items = batch(HEADER + chunk(b"data", RECORDING) + tail)
    assert (len(items), codes(items[0])) == (8, [])


def test_a_wav_past_4_gb_ends_before_its_last_chunk(tmp_path):
    with (tmp_path / "long.wav").open("wb") as file:
        file.write(HEADER + chunk(b"data", b"", len(SAMPLES)))
        file.seek(2**32, 1)
        file.write(SAMPLES + chunk(b"LIST", bytes(100)))
    (items,) = open_paths([tmp_path / "long.wav"], radar())
    assert items.count == 2**32 // len(SAMPLES) + 1
    assert np.array_equal(items.get(items.count - 1).observation.values, FRAME)


REAL = frames(3, 16).real
MICROPHONES = front_end(3, 8, real_samples=True)


@pytest.mark.parametrize(
    ("body", "options"),
    [
        (scipy_wav((REAL.T * 2**15).astype(np.int16)), {}),
        (scipy_wav(REAL.T.astype(np.float32)), {}),
        ({f"{n}.wav": scipy_wav(channel) for n, channel in enumerate(REAL)}, {}),
        ((REAL.T * 2**15).astype(">i2").tobytes(), {"datatype": "ri16_be"}),
        ((REAL.T * 128 + 128).astype("u1").tobytes(), {"datatype": "ru8"}),
        (sigmf(REAL, datatype="rf32_le", data=REAL.T.astype("<f4").tobytes()), {}),
        (npy(REAL), {}),
        (mat5({"scan": {"samples": REAL.T, "time": np.arange(16.0)}}), {}),
        (json.dumps({"items": [{"iq": half.tolist()} for half in np.split(REAL, 2, 1)]}).encode(), {}),
    ],
    ids=["wav", "float wav", "wav for each", "raw", "unsigned", "sigmf", "npy", "matlab", "json"],
)
def test_real_samples_in_every_format(body, options):
    values = stacked(batch(body, MICROPHONES, **options))
    assert values.dtype.kind == "f"
    assert np.array_equal(values, np.split(REAL, 2, axis=1))


def test_complex_samples_are_not_taken_for_real_ones():
    with pytest.raises(InvalidInputError, match="ri16_le"):
        one(SAMPLES, MICROPHONES, datatype="ci16_le")


def test_compressed_wav_is_refused():
    with pytest.raises(InvalidInputError, match="uncompressed"):
        one(b"RIFF....WAVE" + chunk(b"fmt ", description(7)) + chunk(b"data", SAMPLES))


def test_a_wav_rate_may_be_rounded_but_not_wrong():
    assert one(wav(FRAME, rate_hz=333_333), radar(rate_hz=1e6 / 3)).observation.values.shape == (2, 8)
    with pytest.raises(InvalidInputError, match=r"48,000 Hz.*1,000,000 Hz"):
        one(wav(FRAME, rate_hz=48_000))
