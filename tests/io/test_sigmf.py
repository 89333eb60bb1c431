import gzip
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jodest.core import InvalidInputError, LimitError
from jodest.io import Caps, Part, open_paths, read_one
from tests.io.writers import (
    BYTES,
    batch,
    codes,
    collection,
    frames,
    front_end,
    one,
    radar,
    raw,
    sigmf,
    stacked,
    tar,
    zipped,
)

FRAME = frames(2, 8)
LONG = frames(2, 24)
NOON = "2026-03-01T12:00:00.123456789Z"


def cut(*starts):
    return np.stack([LONG[:, start : start + 8] for start in starts])


def walked(files, tmp_path):
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    (items,) = open_paths([tmp_path / next(iter(files))], radar())
    return items


def test_header_and_trailing_bytes_are_no_samples():
    data = b"head" + raw(LONG[:, :3], "ci16_le") + b"hd" + raw(LONG[:, 3:], "ci16_le") + b"end"
    captures = [{"sample_start": 0, "header_bytes": 4}, {"sample_start": 3, "header_bytes": 2}]
    assert np.array_equal(
        stacked(batch(sigmf(LONG, data=data, captures=captures, trailing_bytes=3))), cut(0, 8, 16)
    )


@pytest.mark.parametrize(("offset", "sample_start"), [(0, 8), (1000, 1008), (1000, 8)])
def test_frames_start_at_the_first_capture(offset, sample_start):
    files = sigmf(LONG, captures=[{"sample_start": sample_start}], offset=offset)
    assert np.array_equal(stacked(batch(files)), cut(8, 16))


def test_frame_times_keep_their_nanoseconds():
    files = sigmf(LONG, captures=[{"sample_start": 0, "datetime": NOON}], sample_rate=3e6)
    times = [item.frame_time for item in batch(files, radar(rate_hz=3e6))]
    assert times == [NOON, "2026-03-01T12:00:00.123459456Z", "2026-03-01T12:00:00.123462122Z"]


@pytest.mark.parametrize(
    ("second", "time"),
    [
        ({"datetime": "2026-03-01T13:00:01+01:00"}, "2026-03-01T12:00:01.000000000Z"),
        ({"global_index": 1011}, "2026-03-01T12:00:00.124467789Z"),
        ({"frequency": 2e9}, None),
    ],
)
def test_no_frame_spans_a_break(second, time, tmp_path):
    captures = [{"sample_start": 0, "datetime": NOON, "frequency": 1e9}, {"sample_start": 11, **second}]
    items = walked(sigmf(LONG, captures=captures), tmp_path)
    assert np.array_equal(stacked(items), cut(0, 11))
    assert items.get(1).frame_time == time
    assert [codes(item) for item in batch(sigmf(LONG, captures=captures))] == [[], ["recording_break"]]
    assert "break at sample 11" in items.get(1).warnings[0].message
    assert "8 samples went unread" in items.get(1).warnings[0].message


@pytest.mark.parametrize(
    "captures",
    [
        [{"sample_start": 0, "global_index": 500}, {"sample_start": 11}],
        [{"sample_start": 0, "frequency": 1e9}, {"sample_start": 9}, {"sample_start": 11, "frequency": 2e9}],
    ],
    ids=["omitted index", "omitted frequency"],
)
def test_a_field_that_is_left_out_hides_no_break(captures):
    assert np.array_equal(stacked(batch(sigmf(LONG, captures=captures))), cut(0, 11))


def test_a_break_between_frames_loses_nothing():
    items = batch(sigmf(LONG, captures=[{"sample_start": 0}, {"sample_start": 8, "global_index": 99}]))
    assert np.array_equal(stacked(items), cut(0, 8, 16))
    assert not any(item.warnings for item in items)


def test_a_loss_that_shifts_a_run_of_frames_gets_a_warning():
    items = batch(sigmf(LONG, captures=[{"sample_start": 0}, {"sample_start": 16, "global_index": 19}]))
    assert list(map(codes, items)) == [[], [], ["recording_break"]]


def test_a_break_inside_the_only_frame_is_named():
    with pytest.raises(InvalidInputError, match="break at sample 3") as caught:
        one(sigmf(FRAME, captures=[{"sample_start": 0}, {"sample_start": 3, "global_index": 40}]))
    assert "truncated" not in str(caught.value)


@settings(max_examples=25)
@given(losses=st.lists(st.tuples(st.integers(9, 60), st.integers(1, 20)), min_size=1, max_size=2))
def test_receivers_that_drop_samples_are_realigned(losses):
    whole = frames(3, 104)
    files, is_whole = sigmf(whole[2:], "rx2"), np.ones(104, bool)
    for receiver, (start, lost) in enumerate(losses):
        captures = [{"sample_start": 0}, {"sample_start": start, "global_index": start + lost}]
        kept = np.delete(whole[receiver], range(start, start + lost))
        files |= sigmf(kept[None], f"rx{receiver}", captures=captures)
        is_whole[start : start + lost] = False
    expected = (
        whole[[*range(len(losses)), 2]].reshape(-1, 13, 8).swapaxes(0, 1)[is_whole.reshape(13, 8).all(axis=1)]
    )
    items = batch(tar(files), radar(len(losses) + 1))
    assert np.array_equal(stacked(items), expected)
    assert (codes(items[0]), codes(items[-1])) == ([], ["recording_break"])


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ([{"global_index": 0}], [{"global_index": 37}]),
        ([], [{"datetime": NOON}, {"sample_start": 8, "datetime": "2026-03-01T12:00:01Z"}]),
    ],
    ids=["counters", "a loss of unknown length"],
)
def test_receivers_that_cannot_be_realigned_get_a_warning(first, second):
    files = sigmf(LONG[:1], "a", captures=first) | sigmf(LONG[1:], "b", captures=second)
    assert "receivers_not_aligned" in codes(batch(files)[-1])


@pytest.mark.parametrize("optional", [True, False])
def test_a_required_extension_gets_a_warning(optional):
    item = one(sigmf(FRAME, extensions=[{"name": "antenna", "version": "1.0.0", "optional": optional}]))
    assert codes(item) == ([] if optional else ["extension_ignored"])


def test_a_sample_counter_outranks_a_jittering_clock():
    late = {"sample_start": 11, "global_index": 511, "datetime": "2026-03-01T12:00:00.125Z"}
    captures = [{"sample_start": 0, "global_index": 500, "datetime": NOON}, late]
    assert np.array_equal(stacked(batch(sigmf(LONG, captures=captures))), cut(0, 8, 16))


@pytest.mark.parametrize(
    ("fields", "complaint"),
    [
        ({"sha512": "0" * 128}, "checksum"),
        ({"sample_rate": 2e6}, r"2,000,000 Hz.*1,000,000 Hz"),
        ({"sample_rate": -1}, "core:sample_rate"),
        ({"version": "2.0.0"}, "version 1"),
        ({"metadata_only": True}, "no samples"),
        ({"dataset": "other.dat"}, "lacks its file 'other.dat'"),
        ({"trailing_bytes": 1}, "inside a sample"),
        ({"trailing_bytes": 8}, "only 7 in a row"),
        ({"captures": [{"sample_start": 9}]}, "truncated"),
        ({"captures": [{"sample_start": 4}, {"sample_start": 0}]}, "ascending"),
        ({"captures": [{"sample_start": 0, "datetime": "noon"}]}, "core:datetime"),
    ],
)
def test_a_bad_recording_is_explained(fields, complaint):
    with pytest.raises(InvalidInputError, match=complaint):
        one(sigmf(FRAME, **fields))


@pytest.mark.parametrize("tuples", [False, True])
def test_a_collection_gives_the_order_of_the_receivers(tuples):
    files = collection(FRAME, ["z/z", "a/a"], tuples) | {"notes.txt": b"A windy day."}
    assert np.array_equal(one(tar(files)).observation.values, FRAME)


def test_a_collection_checks_its_hashes():
    files = collection(FRAME)
    files["rx1.sigmf-meta"] += b" "
    with pytest.raises(InvalidInputError, match="checksum in the collection"):
        one(files)


def test_without_a_collection_receivers_go_by_the_numbers_in_their_names():
    files = sigmf(FRAME[1:], "rx10") | sigmf(FRAME[:1], "rx9") | {"__MACOSX/._rx9.sigmf-meta": b"\0"}
    assert np.array_equal(one(zipped(files)).observation.values, FRAME)


def test_receivers_that_start_apart_get_a_warning():
    def warnings(second):
        times = {"a": NOON, "b": second}
        files = [sigmf(FRAME[:1], name, captures=[{"datetime": time}]) for name, time in times.items()]
        return [caveat.code for caveat in one(files[0] | files[1]).warnings]

    assert warnings("2026-03-01T12:00:00.123456889Z") == []
    assert warnings("2026-03-01T12:00:00.123458Z") == ["receivers_not_aligned"]


@pytest.mark.parametrize("first", ["all.sigmf-collection", "take.sigmf-meta", "take.sigmf-data"])
def test_on_disk_one_file_finds_the_others(first, tmp_path):
    files = collection(FRAME) | sigmf(FRAME)
    assert np.array_equal(stacked(walked({first: files[first]} | files, tmp_path)), FRAME[None])


def test_metadata_cannot_name_a_file_outside_its_folder(tmp_path):
    (tmp_path / "outside.dat").write_bytes(raw(FRAME, "ci16_le"))
    (tmp_path / "inner").mkdir()
    for dataset in ("../outside.dat", str(tmp_path / "outside.dat")):
        files = sigmf(FRAME, dataset=dataset)
        with pytest.raises(InvalidInputError, match="lacks its file"):
            walked(files, tmp_path / "inner")
        with pytest.raises(InvalidInputError, match="lacks its file"):
            one({f"{tmp_path}/{name}": data for name, data in files.items()})


@pytest.mark.parametrize(
    "pack",
    [
        zipped,
        lambda files: tar(files, "w:gz"),
        lambda files: tar(files, "w:xz"),
        lambda files: tar(files, "w:bz2"),
    ],
)
def test_an_archive_past_the_cap_is_refused(pack):
    with pytest.raises(LimitError, match="100,000 bytes"):
        read_one(pack({"zeros": bytes(200_000)}), BYTES, radar(), caps=Caps(100_000))


def test_an_archive_cut_between_its_files_is_truncated():
    whole = tar(sigmf(FRAME, "a") | sigmf(FRAME, "b"))
    with pytest.raises(InvalidInputError, match="truncated"):
        batch(whole[: whole.index(b"b.sigmf-meta")])


def test_archives_do_not_nest():
    with pytest.raises(InvalidInputError, match="within an archive"):
        one(gzip.compress(gzip.compress(b"x")))


def test_the_recording_with_header_bytes_has_four_samples(shared):
    (items,) = open_paths([shared / "data/recordings/sigmf-headers/ncd.sigmf-meta"], radar(1, 4))
    assert (stacked(items) * 128).tolist() == [[[1 + 2j, 3 + 4j, 5 + 6j, 7 + 8j]]]


def test_the_specification_s_own_recording_is_real_valued(shared):
    with pytest.raises(InvalidInputError, match="ri16_le is real-valued"):
        list(open_paths([shared / "data/recordings/sigmf-logo/sigmf_logo.sigmf-meta"], radar(2, 500, 48_000)))


def test_the_specification_s_own_recording_is_read_as_real_samples(shared):
    folder = shared / "data/recordings/sigmf-logo"
    (items,) = open_paths(
        [folder / "sigmf_logo.sigmf-meta"], front_end(2, 48_000, rate_hz=48e3, real_samples=True)
    )
    expected = np.fromfile(folder / "sigmf_logo.sigmf-data", "<i2").reshape(6, -1, 2).swapaxes(1, 2) / 2**15
    assert np.array_equal(stacked(items), expected)


def test_metadata_from_another_implementation(shared):
    read = 0
    for file in (shared / "data/recordings/sigmf-rs").glob("*.sigmf-meta"):
        about = json.loads(file.read_bytes())["global"]
        if about["core:datatype"].startswith("c"):
            files = {
                "x.sigmf-meta": file.read_bytes(),
                "x.sigmf-data": raw(FRAME[:1], about["core:datatype"]),
            }
            item = one(files, radar(1, 8, about.get("core:sample_rate", 1.0)))
            assert np.array_equal(item.observation.values, FRAME[:1])
            read += 1
    assert read >= 6


def test_several_archives_share_one_cap():
    parts = [Part(name, gzip.compress(bytes(60_000))) for name in "ab"]
    with pytest.raises(LimitError, match="its share"):
        read_one(parts, "", radar(), caps=Caps(100_000))


def test_one_dataset_cannot_be_counted_twice():
    files = sigmf(FRAME, "a") | sigmf(FRAME, "b", dataset="a.sigmf-data")
    with pytest.raises(InvalidInputError, match="named twice"):
        batch(files)


def test_an_oversized_tar_header_is_not_parsed():
    with pytest.raises(InvalidInputError, match="damaged"):
        one(tar(sigmf(FRAME, "1" * 100_000)))
