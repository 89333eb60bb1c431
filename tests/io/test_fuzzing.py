"""Whatever the bytes, a reader gives items or an `InvalidInputError`, and never anything else."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jodest.core import InvalidInputError
from jodest.io import Caps, Options, read_batch
from tests.io import writers
from tests.io.writers import BYTES, as_body, frames, front_end, radar, series

FORMATS = writers.every_format(frames(2, 8))
EFFORT = pytest.mark.parametrize("examples", [40, pytest.param(1000, marks=pytest.mark.acceptance)])

EDITS = st.lists(
    st.tuples(
        st.integers(0, 2**16),
        st.sampled_from([0, 1, 1, 1, 4, 4, 10**6]),
        st.binary(max_size=4)
        | st.sampled_from([b"\0", b"\xff", b"\xff\xff\xff\x7f", bytes(4), b"9" * 20, b"-"]),
    ),
    min_size=1,
    max_size=3,
)


def edited(data, edits):
    for place, removed, inserted in edits:
        place %= len(data.rstrip(b"\0")) + 1
        data = data[:place] + inserted + data[place + removed :]
    return data


def survives(body, content_type, model, options):
    try:
        items = read_batch(as_body(body), content_type, model, Options(**options), Caps(10**7))
    except InvalidInputError as error:
        message = str(error)
    else:
        message = ""
        for item in items:
            assert len(str(item.frame_id)) <= 256
            values, timestamps = item.observation.values, item.observation.timestamps
            assert isinstance(values, np.ndarray)
            if (times := item.observation.times) is not None:
                assert times.shape == values.shape[:1]
                assert np.isfinite(times).all()
            if model.data_kind == "iq":
                assert (values.shape, values.dtype.kind) == (
                    model.shape,
                    "f" if hasattr(model, "real_samples") else "c",
                )
            elif content_type == "text/csv":
                assert not np.isinf(values).any()
                assert timestamps is None or len(json.loads(json.dumps(list(timestamps)))) == len(values)
    assert len(message.encode()) < 4000


@EFFORT
@pytest.mark.parametrize("name", FORMATS)
def test_damaged_files(name, examples):
    body, content_type, options = FORMATS[name]

    # Each MATLAB 7.3 file is read by a process of its own.
    @settings(max_examples=examples // 20 if name == "matlab 7.3" else examples)
    @given(EDITS, st.integers(0, 9))
    def check(edits, which):
        if isinstance(body, dict):
            file = list(body)[which % len(body)]
            survives(body | {file: edited(body[file], edits)}, content_type, radar(), options)
        else:
            survives(edited(body, edits), BYTES if which % 2 else content_type, radar(), options)

    check()


TRAIN, DAYS = frames(4, 16), [f"2024-01-{day:02}" for day in range(1, 7)]
PULSED = front_end(4, 2, 4, pulse_interval_s=8e-6)
CAPTURES = [
    {"sample_start": 4 * n, "global_index": 8 * n, "datetime": "2026-01-01T00:00:00Z"} for n in range(4)
]
SWEPT = front_end(2, 3, rate_hz=None, sweep_hz=(1e9, 1e6), channel_ports=[(0, 1), (1, 1)])
PROMETHEUS = {
    "resultType": "matrix",
    "result": [{"metric": {"a": "b"}, "values": [[1.7e9, "1"], [1.8e9, "2"]]}],
}
OTHERS = {
    "train in wav": (writers.wav(TRAIN), PULSED, {}),
    "train in sigmf": (writers.sigmf(TRAIN, captures=CAPTURES)["take.sigmf-meta"], PULSED, {}),
    "train in npy": (writers.npy(TRAIN.reshape(4, 4, 4)), PULSED, {}),
    "dca1000": (writers.raw(TRAIN, "ci16_le"), PULSED, {"layout": "dca1000"}),
    "dca1000, 4 lanes": (writers.raw(TRAIN, "ci16_le"), PULSED, {"layout": "dca1000_4_lanes"}),
    "real wav": (writers.scipy_wav(TRAIN.real.T), front_end(4, 8, real_samples=True), {}),
    **{
        f"s{ports}p": (writers.touchstone(frames(3, ports, ports) + 2, [1e9, 1.001e9, 1.002e9]), SWEPT, {})
        for ports in (2, 3)
    },
    **{
        name: (text.encode(), series(), {})
        for name, text in {
            "long": "date,store,x\n"
            + "".join(f"{day},{store},{n} ms\n" for n, day in enumerate(DAYS) for store in "AB"),
            "across": "name,1990,1991,1992,1993,1994\na,1,5,2,7,3\nb,4,4,1,,9",
            "quarters": "year,Q1,Q2,Q3,Q4\n2000,1,5,2,7\n2001,4,4,1,",
            "lines": "\n".join(json.dumps({"date": day, "x": n / 2}) for n, day in enumerate(DAYS)),
            "columns": json.dumps({"x": {str(1704067200000 + 1000 * n): n / 2 for n in range(4)}}),
            "split": json.dumps(
                {"columns": ["x"], "index": [202411, 202412, 202501], "data": [[1], [5], [2]]}
            ),
            "timestamps": json.dumps(
                {"values": [1, 5, 2], "timestamps": [2024123123, 2025010100, 2025010101]}
            ),
            "prometheus": json.dumps({"status": "success", "data": PROMETHEUS}),
        }.items()
    },
}


@EFFORT
@pytest.mark.parametrize("name", OTHERS)
def test_damaged_trains_sweeps_and_tables(name, examples):
    body, model, options = OTHERS[name]

    def files(data):
        return (
            {"take.sigmf-meta": data, "take.sigmf-data": writers.raw(TRAIN, "ci16_le")}
            if "sigmf" in name
            else data
        )

    assert read_batch(as_body(files(body)), BYTES, model, Options(**options))

    @settings(max_examples=examples)
    @given(EDITS)
    def check(edits):
        survives(files(edited(body, edits)), BYTES, model, options)

    check()


SCALARS = st.none() | st.booleans() | st.integers(-2, 20) | st.integers() | st.floats() | st.text(max_size=3)
FIELDS = st.sampled_from(
    [
        "iq",
        "values",
        "items",
        "timestamps",
        "frame_id",
        "frame_time",
        "data",
        "index",
        "columns",
        "schema",
        "date",
        "0",
        "1",
    ]
)
DOCUMENTS = st.recursive(
    SCALARS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(FIELDS, inner, max_size=2)
)


@EFFORT
def test_any_json(examples):
    @settings(max_examples=2 * examples)
    @given(
        st.dictionaries(FIELDS, DOCUMENTS, min_size=1, max_size=2) | DOCUMENTS,
        st.sampled_from([radar(1, 2), series(), series(2)]),
    )
    def check(document, model):
        survives(json.dumps(document).encode(), "application/json", model, {})

    check()


@EFFORT
def test_any_sigmf_metadata(examples):
    times = st.sampled_from(["9999-12-31T23:59:60Z", "0001-01-01T00:00:00+23:00", "2026-01-01T00:00:00.5Z"])
    counts = st.integers(0, 24) | st.just(2**63 - 1)
    keys = dict.fromkeys(["sample_start", "header_bytes", "global_index", "frequency"], counts)
    names = "sample_rate", "num_channels", "offset", "trailing_bytes", "dataset", "version"

    @settings(max_examples=2 * examples)
    @given(
        st.lists(st.fixed_dictionaries({}, optional=keys | {"datetime": times}), max_size=3),
        st.dictionaries(st.sampled_from(names), counts | SCALARS, max_size=1),
    )
    def check(captures, fields):
        survives(writers.sigmf(frames(2, 24), captures=captures, **fields), "", radar(), {})

    check()


CELLS = st.sampled_from(
    [
        *(
            "",
            " ",
            "0",
            "1",
            "2",
            "3",
            "-2.5",
            "1,5",
            "1.234",
            '"1,234"',
            "1e308",
            "1e999",
            "5%",
            "$(3)",
            "٣",
            "²",
        ),
        *(
            "NA",
            "-",
            '"',
            '""',
            "#",
            "# x",
            "#N/A",
            "sep=;",
            "\0",
            "true",
            "x",
            "Total",
            "(kg)",
            "about 12",
            "-999",
        ),
        *(
            "date",
            "year",
            "month",
            "day",
            "hour",
            "quarter",
            "time",
            "45000",
            "45000.0416666667",
            "20240131",
            "9" * 30,
        ),
        *(
            "2024-01-31",
            "2024-02-30",
            "01/02/03",
            "13.01.2024",
            "Jan-24",
            "0000-Q1",
            "2024-W53",
            "12:30",
            "01.2024",
        ),
        *("9999-12-31 24:00", "0001-01-01T00:00+14:00", "2024-01-31T10:00:00.123456789Z", "2024-01-31 10:00"),
    ]
)
CSV_OPTIONS = st.sampled_from(
    [
        *({"column": column} for column in ("1", "2", "x", ["1", "2"])),
        *({"time_column": column} for column in ("1", "2", "none")),
        *({"group_column": column} for column in ("1", "2")),
        *({"header": True}, {"header": False}, {"decimal": "comma"}, {"date_order": "ymd"}),
        *({"row_order": "time"}, {"row_order": "file"}, {"delimiter": "none"}, {"delimiter": "space"}),
    ]
)


@st.composite
def tables(draw):
    """Columns of a few cells each, so that rows are alike, with odd rows among them."""
    columns = draw(st.lists(st.lists(CELLS, min_size=1, max_size=3), min_size=1, max_size=4))
    rows = [[column[row % len(column)] for column in columns] for row in range(draw(st.integers(0, 7)))]
    for odd in draw(st.lists(st.lists(CELLS, max_size=4), max_size=3)):
        rows.insert(draw(st.sampled_from([0, 0, 1, 99])), odd)
    return "\n".join(map(draw(st.sampled_from(",;\t |")).join, rows))


@EFFORT
def test_any_table(examples):
    @settings(max_examples=5 * examples)
    @given(tables() | st.text(), st.just({}) | CSV_OPTIONS, st.sampled_from([series(), series(2)]))
    def check(text, options, model):
        survives(text.encode(), "text/csv", model, options)

    check()
