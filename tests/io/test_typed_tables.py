"""Workbooks, Parquet, JSON as other programs write it, and DataFrames read as the same table does in CSV."""

import gzip
import io
import json
import sys
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jodest.core import InvalidInputError, LimitError
from jodest.io import Caps, Options, UnsupportedFormatError, read_data, read_data_batch, read_one
from tests.io.writers import BYTES, batch, one, series, xlsx, zipped

VALUES = np.random.default_rng(0).normal(10, 3, 12).round(3).tolist()
DAYS = [date(2024, 1, 1) + timedelta(n) for n in range(12)]
ISO = [day.isoformat() for day in DAYS]
ROWS = [["date", "sales"], *zip(DAYS, VALUES, strict=True)]
TABLE = pd.DataFrame({"date": pd.to_datetime(DAYS), "sales": VALUES})
INDEXED = TABLE.set_index("date")


def assert_is_the_series(item, timestamps=ISO):
    observation = item.observation
    assert (observation.values.ravel().tolist(), item.warnings) == (VALUES, ())
    assert (observation.timestamps and list(observation.timestamps)) == timestamps
    if timestamps is ISO:
        assert (observation.dated, observation.times[1]) == (True, 1_704_153_600)


def ods(rows):
    def cell(value):
        kind, name = ("date", "date-value") if isinstance(value, date) else ("float", "value")
        typed = (
            f'office:value-type="{kind}" office:{name}="{value}"'
            if not isinstance(value, str)
            else 'office:value-type="string"'
        )
        return f"<table:table-cell {typed}><text:p>{value}</text:p></table:table-cell>"

    table = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    content = f'<office:spreadsheet><table:table table:name="Data">{table}</table:table></office:spreadsheet>'
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "META-INF/manifest.xml": "<manifest:manifest/>", "content.xml": content})


WORKBOOKS = {
    "plain": lambda: xlsx({"Data": ROWS}),
    "away from A1": lambda: xlsx({"Data": ROWS}, corner=(4, 3)),
    "titles and a total": lambda: xlsx(
        {
            "Data": [
                ["Sales report"],
                ["Printed", date(2024, 3, 1)],
                [],
                *([None, None, *row] for row in [*ROWS, ["Total", sum(VALUES)]]),
            ]
        }
    ),
    "among other sheets": lambda: xlsx(
        {"Cover": [["Version", 2]], "Empty": [], "Old": ROWS[:10], "Data": ROWS}, hidden=["Old"]
    ),
    "numbers and dates as text": lambda: xlsx({"Data": [[str(cell) for cell in row] for row in ROWS]}),
    "xls": lambda: gzip.decompress((Path(__file__).parent / "sales.xls.gz").read_bytes()),
    "ods": lambda: ods(ROWS),
}


@pytest.mark.parametrize("name", WORKBOOKS)
def test_a_workbook(name):
    assert_is_the_series(one(WORKBOOKS[name](), series()))


def test_a_workbook_is_known_under_any_name():
    body = xlsx({"Data": ROWS})
    assert_is_the_series(one(body, series(), "text/csv", decimal="comma"))
    assert_is_the_series(one(zipped({"report.xls": body}), series()))
    assert_is_the_series(one({"text.xls": TABLE.to_csv(sep="\t").encode()}, series()))


def test_times_of_day_in_a_workbook():
    rows = [[datetime(2024, 1, 1, n), value] for n, value in enumerate(VALUES)]
    apart = [[DAYS[0], time(n), value] for n, value in enumerate(VALUES)]
    for item in batch(xlsx({"a": rows, "b": apart}), series()):
        assert_is_the_series(item, [f"2024-01-01T{hour:02}:00:00" for hour in range(12)])


def test_several_sheets_need_a_choice_or_are_a_batch():
    body = xlsx({"North": [["date", "cost"], *((day, 2 * value) for day, value in ROWS[1:])], "South": ROWS})
    with pytest.raises(InvalidInputError, match=r"'North', 'South'.*`sheet=NAME`"):
        one(body, series())
    with pytest.raises(InvalidInputError, match="no sheet 'East'"):
        one(body, series(), sheet="East")
    for options in ({"sheet": "south"}, {"sheet": 2}, {"column": "sales"}):
        assert_is_the_series(one(body, series(), **options))
    assert [item.frame_id for item in batch(body, series())] == ["North", "South"]


def test_a_merged_cell_labels_all_of_its_rows():
    file = io.BytesIO()
    pd.concat({"A": INDEXED, "B": INDEXED}, names=["store"]).to_excel(file)
    items = batch(file.getvalue(), series())
    assert [item.frame_id for item in items] == ["A", "B"]
    assert_is_the_series(items[1])


def test_a_bad_cell_is_placed_in_its_sheet():
    body = xlsx({"Notes": [["None"]], "Data": [*ROWS[:3], [DAYS[2], "about 9"], *ROWS[4:]]}, corner=(5, 2))
    with pytest.raises(InvalidInputError, match="Sheet 'Data': Row 8, column 'sales': 'about 9'"):
        one(body, series())


@pytest.mark.parametrize(
    "body",
    [xlsx({"Data": ROWS})[:-50], b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600), b"PAR1\x15\0"],
    ids=["xlsx", "xls", "parquet"],
)
def test_a_damaged_file_is_called_so(body):
    with pytest.raises(InvalidInputError, match="truncated, damaged"):
        one(body, series())


def test_a_small_file_that_holds_a_vast_table_is_refused():
    corners = xlsx({"Data": [[1], *[[]] * 200_000, [None] * 999 + [1]]})
    zeros = pd.DataFrame({"x": np.zeros(2 * 10**6, np.int8)}).to_parquet()
    repeats = pd.DataFrame({"x": 1.0, "note": pd.Categorical(["n" * 10**4] * 3000)}).to_parquet()
    for body in (corners, zeros, repeats):
        with pytest.raises(LimitError):
            read_one(body, BYTES, series(), caps=Caps(10**7))


PARQUET = {
    "columns": (TABLE, ISO),
    "index": (INDEXED, ISO),
    "unnamed index": (INDEXED.rename_axis(None), ISO),
    "filtered": (TABLE.set_axis([7, 3, 9, 1, 40, 2, 0, 11, 5, 6, 8, 4]), ISO),
    "other types": (
        pd.DataFrame({"day": DAYS, "x": map(Decimal, map(str, VALUES)), "ok": True, "tags": [[1]] * 12}),
        ISO,
    ),
    "years": (INDEXED.set_axis(pd.RangeIndex(1990, 2002)), list(range(1990, 2002))),
    "months": (
        INDEXED.set_axis(pd.period_range("2024-01", periods=12, freq="M")),
        [f"2024-{n + 1:02}" for n in range(12)],
    ),
    "zoned": (INDEXED.tz_localize("Europe/Paris"), [f"{day}T00:00:00+01:00" for day in ISO]),
    "no times": (TABLE[["sales"]], None),
}


# Each file is read by a process of its own, which must import Arrow.
@pytest.mark.parametrize(
    "name",
    [
        name if name in ("index", "zoned") else pytest.param(name, marks=pytest.mark.acceptance)
        for name in PARQUET
    ],
)
def test_parquet_as_pandas_writes_it(name):
    table, timestamps = PARQUET[name]
    assert_is_the_series(one(table.to_parquet(row_group_size=5), series()), timestamps)


def test_nulls_in_parquet_are_gaps():
    body = pd.DataFrame(
        {"date": pd.to_datetime([*ISO[:2], None, ISO[3]]), "n": pd.array([4, None, 2, 9])}
    ).to_parquet()
    observation = one(body, series(), "application/vnd.apache.parquet").observation
    np.testing.assert_array_equal(observation.values, [4, np.nan, 2, 9])
    assert list(observation.timestamps) == [*ISO[:2], None, ISO[3]]


def test_without_pyarrow_the_extra_is_named(monkeypatch):
    body = TABLE.to_parquet()
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(UnsupportedFormatError, match="`parquet` extra"):
        one(body, series())


ORIENTS = [
    *((TABLE, orient) for orient in ("split", "records", "index", "columns", "values", "table")),
    *((INDEXED, orient) for orient in ("split", "index", "columns", "table")),
    *((INDEXED.sales, orient) for orient in ("split", "index", "table")),
    (INDEXED.rename(columns={"sales": "values"}), "columns"),
]


@pytest.mark.filterwarnings("ignore:.*epoch")
@pytest.mark.parametrize(
    ("date_format", "unit"), [("iso", "ms"), ("iso", "ns"), ("epoch", "ms"), ("epoch", "s"), ("epoch", "ns")]
)
@pytest.mark.parametrize(("table", "orient"), ORIENTS)
def test_every_orient_of_pandas(table, orient, date_format, unit):
    text = table.to_json(
        orient=orient, date_format="iso" if orient == "table" else date_format, date_unit=unit
    )
    item = one(text.encode(), series(), "application/json")
    assert_is_the_series(item, list(item.observation.timestamps) if unit == "ns" else ISO)
    assert item.observation.timestamps[3].startswith(ISO[3])


RECORDS = [{"date": day, "sales": value} for day, value in zip(ISO, VALUES, strict=True)]


def prometheus(*results):
    return {"status": "success", "data": {"resultType": "matrix", "result": list(results)}}


def metric(job, values=VALUES):
    samples = [[1_704_067_200 + 86_400 * n, str(value)] for n, value in enumerate(values)]
    return {"metric": {"__name__": "up", "job": job}, "values": samples}


@pytest.mark.parametrize(
    ("text", "timestamps"),
    [
        (json.dumps(VALUES), None),
        (json.dumps([[value] for value in VALUES]), None),
        (json.dumps(dict(enumerate(VALUES))), None),
        ("\r\n".join(map(json.dumps, RECORDS)) + "\r\n\r\n", ISO),
        (json.dumps({"count": 12, "results": RECORDS}), ISO),
        (json.dumps({"date": ISO, "sales": VALUES}), ISO),
        (json.dumps([{"at": row["date"], "shop": {"sales": str(row["sales"])}} for row in RECORDS]), ISO),
        (json.dumps(prometheus(metric("a"))), ISO),
    ],
    ids=["bare", "column", "mapping", "lines", "wrapped", "lists", "nested", "prometheus"],
)
def test_json_as_other_programs_write_it(text, timestamps):
    assert_is_the_series(one(text.encode(), series()), timestamps)


def test_a_prometheus_query_may_hold_several_series():
    body = json.dumps(prometheus(metric("a", ["NaN", 2, 3]), metric("b"))).encode()
    first, second = batch(body, series())
    np.testing.assert_array_equal(first.observation.values, [np.nan, 2, 3])
    assert_is_the_series(second)
    assert second.frame_id == 'up{job="b"}'


def test_json_lines_and_bare_arrays_may_be_a_batch():
    for text in (json.dumps([VALUES, VALUES]), "\n".join([json.dumps({"values": VALUES})] * 2)):
        assert [item.observation.values.tolist() for item in batch(text.encode(), series())] == [VALUES] * 2


@pytest.mark.parametrize(
    ("document", "complaint"),
    [
        ({"status": "error", "error": "bad query"}, "bad query"),
        ({"status": "success", "data": {"resultType": "vector", "result": []}}, "query_range"),
        (prometheus(), "matched no series"),
        (prometheus({"values": [[1]]}), "to have `values`"),
        (prometheus(metric("a", [1, "+Inf"])), "not finite"),
        ({"date": ISO, "sales": VALUES[1:]}, "differ in length"),
        ([["2024-01-01", 1], ["2024-01-02"]], "Row 2"),
        ([*RECORDS, {"date": "2024-02-01", "sales": "lots"}], "Row 13, column 'sales'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_json_tables_are_explained(document, complaint):
    with pytest.raises(InvalidInputError, match=complaint):
        one(json.dumps(document).encode(), series())


def test_python_s_nan_is_a_gap_outside_the_service_s_own_body():
    for document in ([1.5, np.nan, 3], [{"x": 1.5, "note": 'a "NaN"'}, {"x": np.nan}, {"x": 3}]):
        values = one(json.dumps(document).encode(), series()).observation.values
        np.testing.assert_array_equal(values, [1.5, np.nan, 3])


def test_a_bad_line_is_named():
    with pytest.raises(InvalidInputError, match="line 3"):
        one(b'{"a": 1}\n{"a": 2}\n{"a": 3,}', series())


@settings(max_examples=30)
@given(
    values=st.lists(
        st.none() | st.floats(-1e9, 1e9).map(lambda value: round(value, 3)), min_size=11, max_size=11
    ),
    stores=st.sampled_from(["A", "AB"]),
    step=st.sampled_from([1, -1]),
    indexed=st.booleans(),
)
def test_a_table_is_the_same_as_csv_json_and_a_data_frame(values, stores, step, indexed):
    table = pd.concat([TABLE.assign(sales=np.array([0.5, *values], float), store=store) for store in stores])[
        ::step
    ]
    text = table.to_json(orient="records", date_format="iso", double_precision=3)
    frame = table.set_index(["store", "date"]) if indexed else table
    readings = [
        batch(table.to_csv(index=False).encode(), series()),
        batch(text.encode(), series()),
        read_data_batch(frame, series()),
    ]
    for items in zip(*readings, strict=True):
        assert (
            len({(item.frame_id, tuple(item.observation.timestamps), len(item.warnings)) for item in items})
            == 1
        )
        for item in items:
            np.testing.assert_allclose(item.observation.values, np.array([0.5, *values], float), rtol=1e-15)


def test_a_data_frame_with_years_across_is_turned():
    table = pd.DataFrame([VALUES, VALUES[::-1]], pd.Index(["A", "B"], name="region"), range(1990, 2002))
    assert_is_the_series(read_data(table, series(), Options(column="A")), list(range(1990, 2002)))
