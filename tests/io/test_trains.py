"""Frames of (channels, pulses, samples), in every format and in TI's DCA1000 orders."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jodest.core import InvalidInputError
from jodest.io import open_paths
from tests.io import writers
from tests.io.writers import batch, codes, frames, front_end, npy, one, raw, sigmf, stacked, wav

TRAINS = frames(3, 2, 4, 8)
# The pulses start 20 samples apart, and 8 samples of each are kept.
RADAR = front_end(2, 4, 8, pulse_interval_s=20e-6)
GATED = np.concatenate(TRAINS, axis=1).reshape(2, -1)
CONTINUOUS = np.concatenate([np.concatenate(TRAINS, axis=1), frames(2, 12, 12, seed=1)], axis=2).reshape(
    2, -1
)
STREAMS = {
    "wav": lambda samples: (wav(samples), {}),
    "wav for each": lambda samples: ({f"{n}.wav": wav(row[None]) for n, row in enumerate(samples)}, {}),
    "raw": lambda samples: (raw(samples), {"datatype": "cf32_le"}),
    "sigmf": lambda samples: (sigmf(samples), {}),
    "sigmf collection": lambda samples: (writers.collection(samples), {}),
    "npy": lambda samples: (npy(samples), {}),
    "matlab": lambda samples: (writers.mat5({"iq": samples.T}), {}),
}


@pytest.mark.parametrize(
    "samples", [GATED, CONTINUOUS, CONTINUOUS[:, :-12]], ids=["gated", "continuous", "stopped"]
)
@pytest.mark.parametrize("name", STREAMS)
def test_a_recording_is_cut_into_trains(name, samples):
    body, options = STREAMS[name](samples)
    items = batch(body, RADAR, **options)
    assert np.array_equal(stacked(items), TRAINS)
    assert not any(item.warnings for item in items)


def test_a_length_that_fits_both_layouts_gets_a_warning_until_the_option_settles_it():
    body = wav(CONTINUOUS[:, :160])
    assert [codes(item) for item in batch(body, RADAR)] == [["pulse_layout_assumed"]] * 5
    assert [codes(item) for item in batch(body, RADAR, pulse_layout="gated")] == [[]] * 5
    assert np.array_equal(stacked(batch(body, RADAR, pulse_layout="continuous")), TRAINS[:2])


def test_pulses_between_samples_cannot_be_cut_out():
    with pytest.raises(InvalidInputError, match=r"20\.5 samples apart"):
        batch(wav(CONTINUOUS), front_end(2, 4, 8, pulse_interval_s=20.5e-6), pulse_layout="continuous")


@pytest.mark.parametrize("each_pulse", [None, "global_index", "datetime"])
def test_a_train_s_time_counts_the_waits_between_pulses(each_pulse):
    def capture(pulse):
        stated = {"global_index": 20 * pulse, "datetime": f"2026-01-01T00:00:00.{20 * pulse:06}Z"}
        return {"sample_start": 8 * pulse, **(stated if pulse == 0 else {each_pulse: stated[each_pulse]})}

    items = batch(sigmf(GATED, captures=map(capture, range(12 if each_pulse else 1))), RADAR)
    assert np.array_equal(stacked(items), TRAINS)
    assert (items[2].frame_time, items[2].warnings) == ("2026-01-01T00:00:00.000160000Z", ())


@pytest.mark.parametrize("axes", list(itertools.permutations(range(4))))
def test_the_axes_of_trains_may_come_in_any_order(axes):
    assert np.array_equal(stacked(batch(npy(TRAINS.transpose(axes)), RADAR)), TRAINS)


@pytest.mark.parametrize("axes", list(itertools.permutations(range(3))))
def test_pulses_may_run_on(axes):
    assert np.array_equal(stacked(batch(npy(np.concatenate(TRAINS, axis=1).transpose(axes)), RADAR)), TRAINS)


def test_one_train_in_each_form_of_array():
    train = TRAINS[0]
    for body in (
        writers.json_frame(train),
        writers.mat5({"x": train.T}),
        {"a": npy(train[0]), "b": npy(train[1])},
    ):
        assert np.array_equal(one(body, RADAR).observation.values, train)
    planar = one(raw(train.reshape(2, -1), planar=True), RADAR, datatype="cf32_le", layout="planar")
    assert np.array_equal(planar.observation.values, train)


def test_pulses_and_samples_of_one_size_are_not_guessed():
    with pytest.raises(InvalidInputError, match=r"more than one way.*channels, pulses, samples"):
        one(npy(frames(8, 2, 8)), front_end(2, 8, 8))


def test_part_of_a_train_is_an_error():
    with pytest.raises(InvalidInputError, match="1 frame and 8 samples more"):
        batch(npy(frames(2, 5, 8)), RADAR)


def counts(values):
    return np.round(np.ravel(values) * 2**15).astype("<i2")


def two_lanes(trains):
    """Chirp by chirp and receiver by receiver: I(n), I(n + 1), Q(n), Q(n + 1)."""
    return counts(
        [
            [first.real, second.real, first.imag, second.imag]
            for train in trains
            for pulse in range(train.shape[1])
            for channel in train
            for first, second in channel[pulse].reshape(-1, 2)
        ]
    )


def four_lanes(trains):
    """Chirp by chirp and sample by sample: I of receivers 0 to 3, then their Q."""
    return counts(
        [
            [*lanes[:, pulse, sample].real, *lanes[:, pulse, sample].imag]
            for train in trains
            for pulse in range(train.shape[1])
            for lanes in np.split(train, len(train) // 4)
            for sample in range(train.shape[2])
        ]
    )


@given(transmitters=st.integers(1, 3), pulses=st.integers(1, 3), pairs=st.integers(1, 4))
def test_the_dca1000_orders(transmitters, pulses, pairs):
    trains = frames(2, 4 * transmitters, pulses, 2 * pairs)
    for layout, packed in ("dca1000", two_lanes), ("dca1000_4_lanes", four_lanes):
        items = batch({"adc_data.bin": packed(trains).tobytes()}, front_end(*trains.shape[1:]), layout=layout)
        assert np.array_equal(stacked(items), trains)


def test_the_lanes_of_receivers_that_are_off_are_skipped():
    trains = frames(1, 4, 4, 8) * np.array([1, 0, 0, 1])[:, None, None]
    item = one(four_lanes(trains).tobytes(), RADAR, layout="dca1000_4_lanes")
    assert np.array_equal(item.observation.values, trains[0, [0, 3]])


@pytest.mark.parametrize("bits", [12, 14])
def test_a_narrow_converter_s_sign_is_extended(bits):
    body = (two_lanes(TRAINS).view("<u2") >> (16 - bits)).tobytes()
    assert np.array_equal(stacked(batch(body, RADAR, layout="dca1000")), TRAINS)


def test_real_dca1000_samples_lie_in_order():
    body = counts(TRAINS.real.swapaxes(1, 2)).tobytes()
    items = batch(body, front_end(2, 4, 8, real_samples=True), layout="dca1000")
    assert np.array_equal(stacked(items), TRAINS.real)


def test_a_real_fmcw_frame_is_read_as_recorded(shared):
    file = shared / "data/fmcw-two-movers/frame.npy"
    (items,) = open_paths([file], front_end(8, 128, 128, rate_hz=2.5e6, pulse_interval_s=184e-6))
    assert np.array_equal(stacked(items), np.load(file)[None])
