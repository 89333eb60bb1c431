import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jodest
from jodest.core import InvalidInputError
from tests.io.writers import batch, frames, front_end, one, radar, stacked, touchstone

FREQUENCIES_HZ = 1.5e9 + 40e6 * np.arange(5)


def analyser(ports, *pulses, count=5):
    return front_end(len(ports), *pulses, count, rate_hz=None, sweep_hz=(1.5e9, 40e6), channel_ports=ports)


def matrices(ports, seed=0):
    return frames(5, ports, ports, seed=seed) + 1 / 256


@given(
    ports=st.integers(1, 6),
    form=st.sampled_from(["RI", "MA", "DB"]),
    unit=st.sampled_from(["Hz", "kHz", "MHz", "GHz"]),
    named=st.booleans(),
)
def test_each_channel_is_the_parameter_of_its_ports(ports, form, unit, named):
    s, pairs = matrices(ports), [(tx, rx) for tx in range(ports) for rx in range(ports)]
    body = touchstone(s, FREQUENCIES_HZ, form, unit)
    values = one({f"scan.S{ports}P": body} if named else body, analyser(pairs)).observation.values
    np.testing.assert_allclose(values, [s[:, rx, tx] for tx, rx in pairs], atol=1e-12)


VERSION_2 = "[Version] 2.0\n# MHz S RI R 50\n[Number of Ports] {}\n{}\n[Network Data]\n1500 {}\n[End]\n"
S21_OF = {
    "defaults": ("#\n1.5 1 0 3 90 2 0 4 0", 3j),
    "options in any order": ("# ri r 75 mhz ! note\r\n1500\t1 0 3 0 2 0 4 0 ! note\r\n", 3),
    "decimal comma": ("# GHz S RI R 50\n1,5 1 0 3,5 0 2 0 4 0", 3.5),
    "noise parameters": ("# GHz S RI\n1.5 1 0 3 0 2 0 4 0\n1.5 0.7 0.64 69 0.38", 3),
    "21_12": (VERSION_2.format(2, "[Two-Port Data Order] 21_12\n[Reference]\n50\n75", "1 0 3 0 2 0 4 0"), 3),
    "12_21": (
        VERSION_2.format(2, "[Two-Port Data Order] 12_21", "1 0 2 0 3 0 4 0\n[Noise Data]\n1600 1 1 1 1"),
        3,
    ),
    "lower": (VERSION_2.format(3, "[Matrix Format] Lower", "11 0\n21 0 22 0\n31 0 32 0 33 0"), 21),
    "upper": (VERSION_2.format(3, "[Matrix Format] Upper", "11 0 12 0 13 0\n22 0 23 0\n33 0"), 12),
}


@pytest.mark.parametrize("name", S21_OF)
def test_the_format_s_variations(name):
    text, expected = S21_OF[name]
    item = one(text.encode(), analyser([(0, 1)], count=1), "application/x-touchstone")
    assert item.observation.values[0, 0] == pytest.approx(expected)


def test_variable_names_the_parameters():
    s = matrices(3)
    item = one(touchstone(s, FREQUENCIES_HZ), analyser([(0, 0), (1, 1)]), variable="S31,s2_3")
    assert np.array_equal(item.observation.values, [s[:, 2, 0], s[:, 1, 2]])


def test_files_are_the_paths_of_a_frame_or_its_pulses_or_frames():
    sweeps = [matrices(2, seed) for seed in range(3)]
    files = {f"{n}.s2p": touchstone(s, FREQUENCIES_HZ) for n, s in enumerate(sweeps)}
    s21 = np.array([s[:, 1, 0] for s in sweeps])
    assert np.array_equal(stacked(batch(files, analyser([(0, 1), (0, 2), (1, 2)]))), s21[None])
    assert np.array_equal(stacked(batch(files, analyser([(0, 1)], 3))), s21[None, None])
    assert np.array_equal(stacked(batch(files, analyser([(0, 1)]))), s21[:, None])


SWEEP = touchstone(matrices(2), FREQUENCIES_HZ)


@pytest.mark.parametrize(
    ("body", "complaint"),
    [
        (SWEEP.rpartition(b" ")[0].rpartition(b" ")[0], "truncated"),
        (SWEEP.rpartition(b"\n")[0], "sweeps 4 frequencies"),
        (SWEEP.replace(b"GHz", b"MHz"), "from 1,500,000 to"),
        (SWEEP.replace(b"1.540", b"1.530"), "not linear"),
        (SWEEP.replace(b" S ", b" Z "), "Z parameters"),
        (SWEEP.replace(b" RI ", b" IR "), "unknown word 'ir'"),
        (SWEEP.replace(b"1.540", b"1.5x0"), "Line 4"),
        (SWEEP.replace(b"#", b"!"), "option line"),
        ({"a.s3p": SWEEP}, "ports"),
        (touchstone(matrices(1), FREQUENCIES_HZ), "number of channels"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_sweep_is_explained(body, complaint):
    with pytest.raises(InvalidInputError, match=complaint):
        one(body, analyser([(0, 1), (1, 0)]))


def test_a_sweep_needs_a_stepped_waveform():
    with pytest.raises(InvalidInputError, match="`stepped`"):
        one(SWEEP, radar())


@pytest.mark.acceptance
def test_a_real_scan_saved_as_one_file_of_24_ports(shared):
    folder = shared / "data/sweep-phantom"
    frame, paths = (
        np.load(folder / "frame.npy"),
        json.loads((folder / "detector.json").read_text())["model"]["paths"],
    )
    s = np.ones((76, 24, 24), complex)
    for (transmitter, receiver), sweep in zip(paths, frame, strict=True):
        s[:, receiver, transmitter] = sweep
    files = {"scan.s24p": touchstone(s, 1.5e9 + 40e6 * np.arange(76))}
    assert np.array_equal(
        one(files, jodest.Detector(folder / "detector.json").model).observation.values, frame
    )
