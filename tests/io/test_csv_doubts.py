"""A file that can be read in two ways names the cause, and the option that it names settles it."""

import numpy as np
import pytest

from jodest.core import InvalidInputError, LimitError
from jodest.io import Caps, read_one
from tests.io.writers import batch, codes, one, series

CSV = "text/csv"


def read(text, dimensions=1, **options):
    return one(text.encode(), series(dimensions), CSV, **options)


SETTLED = [
    ("year;x\n1990;1.234\n1991;2.345\n1992;1.111", {"decimal": "comma"}, [1234, 2345, 1111]),
    ("year;x\n1990;1.234\n1991;2.345\n1992;1.111", {"decimal": "point"}, [1.234, 2.345, 1.111]),
    ('x\n"1,234"\n"2,345"\n"7"', {"decimal": "point"}, [1234, 2345, 7]),
    ("x\n1.234\n2.345\n987", {"decimal": "comma"}, [1234, 2345, 987]),
    ("12,5\n7,25\n9,5\n8,5", {"delimiter": "none"}, [12.5, 7.25, 9.5, 8.5]),
    ("0\n1.5\n2.5\n0.5", {"header": True}, [1.5, 2.5, 0.5]),
    ("0\n1.5\n2.5\n0.5", {"header": False}, [0, 1.5, 2.5, 0.5]),
    ("PM 2.5\n4\n5\n9", {"header": True}, [4, 5, 9]),
    ('Flow rate\n""\n4\n5\n9', {"header": True}, [np.nan, 4, 5, 9]),
    ('Our report\n""\n4\n5\n9', {"header": False}, [4, 5, 9]),
    ("01/02/2024,5\n01/03/2024,9\n01/04/2024,7", {"date_order": "dmy"}, [5, 9, 7]),
    ("2024-01-01,5\n2024-01-02,9\n2024-01-01,7\n2024-01-02,1", {"row_order": "file"}, [5, 9, 7, 1]),
    ("2024-01-01,5\n2024-01-02,9\n2024-01-01,7\n2024-01-02,1", {"row_order": "time"}, [5, 7, 9, 1]),
    ("30/12/38,5\n30/12/39,9\n30/12/40,7\n30/12/41,2", {"row_order": "file"}, [5, 9, 7, 2]),
    ("2024-02-28,5\n2024-02-29,9\n2024-02-30,7", {"row_order": "file"}, [5, 9, 7]),
]


@pytest.mark.parametrize(("text", "options", "expected"), SETTLED)
def test_the_named_option_settles_it(text, options, expected):
    ((name, value),) = options.items()
    with pytest.raises(InvalidInputError, match=f"`{name}={str(value).lower()}`"):
        read(text)
    np.testing.assert_array_equal(read(text, **options).observation.values, expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x\n1.234\n2.345\n1.111", [1.234, 2.345, 1.111]),
        ("year;x\n1990;1.120\n1991;963\n1992;1.211", [1120, 963, 1211]),
        ("year;x\n1990;1,234\n1991;0,345\n1992;1,111", [1.234, 0.345, 1.111]),
        ('x\n"1,23,456"\n"7,000"\n12', [123456, 7000, 12]),
        ("12,5\n7,05\n9,5\n8,5", [12.5, 7.05, 9.5, 8.5]),
        ("day,failed\n1,TRUE\n2,false\n3,false\n4,", [1, 0, 0, np.nan]),
        ("x\n$ -\n$5.50\n３.5\n2-", [0, 5.5, 3.5, -2]),
        ("time\n12.5\n9.5\n11\n14", [12.5, 9.5, 11, 14]),
        ("x\n1\n2\n3\n4", [1, 2, 3, 4]),
    ],
)
def test_the_cells_themselves_may_settle_it(text, expected):
    np.testing.assert_array_equal(read(text).observation.values, expected)


def test_a_body_that_lost_its_line_breaks_is_told_so():
    with pytest.raises(InvalidInputError, match="--data-binary"):
        read("year,flow1871,11201872,11601873,963")


def test_another_column_may_settle_the_decimal_mark():
    assert read("a;b\n1.234;0,5\n2.345;1,5", column="a").observation.values.tolist() == [1234, 2345]


@pytest.mark.parametrize(("order", "second"), [("dmy", "2024-03-01"), ("mdy", "2024-01-03")])
def test_date_order_decides_the_dates(order, second):
    assert read("01/02/2024,5\n01/03/2024,9", date_order=order).observation.timestamps[1] == second


DATED = "date,x\n2024-01-01,1.5\n2024-01-02,{}\n2024-01-03,2.5\n2024-01-04,3.5\n"


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (DATED.format("about 2"), "Line 3, column 'x': 'about 2' is not a number"),
        (DATED.format("1_000"), "not a number"),
        (DATED.format("10²"), "not a number"),
        (DATED.format("(2"), "not a number"),
        (DATED.format("#####"), "not a number"),
        (DATED.format("inf"), "not finite"),
        (DATED.format("1e999"), "not finite"),
        (DATED.format('"2,5"'), "one mark throughout"),
        (DATED.format("2%"), "one unit throughout"),
        (DATED.format("$2").replace("3.5", "€3"), "one unit throughout"),
        (DATED.format("1,234"), "Line 3 has 3 cells"),
        (DATED.format(2.5).replace(".", ","), "Line 2 has 3 cells"),
        (DATED.format('2,"5 inch'), "Line 3: a cell has a quote"),
        (DATED.format("2\nSubtotal,3.5"), "Line 4.*not a date"),
        (DATED.format(2) + "2024-01-,4", "Line 6.*not a date"),
        ("13/01/2024,1\n14/01/2024,1\n01/15/2024,2", "Line 3.*order of day and month"),
        ("name,x\na,1\nb,4\nSubtotal,5\nc,2\nd,1", "Line 4.*total among the values"),
        ("x\nabout 12\n13\n11", "Line 2: 'about 12' is not a number"),
        ("12.5*\n13\n11", "Line 1"),
        ("x\n-\n13\n11", "may be a gap"),
        ("year,x\n1990,\n1991,\n1992,", "no column of values"),
        ("obs,x\n1,5 apples\n2,3 apples\n3,4 apples", "Line 2.*not a number"),
        ("date,x,id\n2024-01-01,5*,7\n2024-01-02,3*,7", "Several columns"),
        ("date,x\n", "no column of numbers"),
        ("\n\n", "empty"),
        ("\x01\x02\x03 12", "not text"),
    ],
)
def test_a_fault_names_its_line(text, complaint):
    with pytest.raises(InvalidInputError, match=complaint):
        read(text)


WIDE = "date,North,South,2\n2024-01-01,1,5,7\n2024-01-02,4,3,1\n2024-01-03,2,8,9\n"


def test_several_columns_need_a_choice():
    with pytest.raises(InvalidInputError, match=r"'North', 'South', '2'.*`column=NAME`"):
        read(WIDE)
    with pytest.raises(InvalidInputError, match="no column 'East'"):
        read(WIDE, column="East")
    with pytest.raises(InvalidInputError, match="both named"):
        read(WIDE.replace("South", "North"), column="North")


@pytest.mark.parametrize(("column", "expected"), [(" south", [5, 3, 8]), ("3", [5, 3, 8]), ("2", [7, 1, 9])])
def test_a_column_goes_by_name_before_position(column, expected):
    assert read(WIDE, column=column).observation.values.tolist() == expected


def test_columns_are_the_series_of_a_batch_or_the_dimensions_of_one():
    items = batch(WIDE.encode(), series(), CSV)
    assert [(item.frame_id, item.observation.values[0]) for item in items] == [
        ("North", 1),
        ("South", 5),
        ("2", 7),
    ]
    assert read(WIDE, 3).observation.values[0].tolist() == [1, 5, 7]
    assert read(WIDE, 2, column=["South", "North"]).observation.values[0].tolist() == [5, 1]
    with pytest.raises(InvalidInputError, match="2 dimensions"):
        read(WIDE, 2)


def test_a_row_that_is_empty_in_every_dimension_is_a_gap():
    values = read("a,b\n1.5,2\n,\n0.5,4\n3.5,1", 2).observation.values
    np.testing.assert_array_equal(values, [[1.5, 2], [np.nan, np.nan], [0.5, 4], [3.5, 1]])


def test_time_column_chooses_or_drops_the_timestamps():
    assert read(WIDE, column="North", time_column="none").observation.timestamps is None
    assert list(read("a,b\n5,10\n2,14\n4,15", time_column="b").observation.timestamps) == [10, 14, 15]


@pytest.mark.parametrize(
    "text",
    [
        "2024-01-03,3\n2024-01-02,2.5\n2024-01-01,1",
        "2024-01-02,2.5\n2024-01-03,3\n2024-01-01,1",
        "year,x\n1992,3\n1991,2.5\n1990,1",
        "00:10,3\n23:50,2.5\n23:30,1",
    ],
)
def test_rows_are_put_in_time_order_with_a_warning(text):
    item = read(text)
    assert (item.observation.values.tolist(), codes(item)) == ([1, 2.5, 3], ["rows_reordered"])
    kept = read(text, row_order="file")
    assert (kept.observation.values[-1], codes(kept)) == (1, [])
    assert item.observation.timestamps[0] == kept.observation.timestamps[-1]


@pytest.mark.parametrize(
    ("text", "length", "code"),
    [
        ("x\n1\n\n2\n5\n3", 5, "blank_lines"),
        (DATED.format(2) + ",9.5\n", 4, "rows_skipped"),
        ("x\n" + "2\n3\n" * 5 + "25\n", 10, "rows_skipped"),
        (DATED.format(-999), 4, "gap_code"),
        (DATED.format(2).replace("-02", "-01"), 4, "repeated_times"),
        ("Jan-10,1\nJan-11,5\nJan-12,2", 3, "times_not_read"),
        ("3 sty 2024,1\n2 sty 2024,5\n1 sty 2024,2", 3, "times_not_read"),
    ],
)
def test_an_assumption_gets_a_warning(text, length, code):
    item = read(text)
    assert (len(item.observation.values), codes(item)) == (length, [code])


def test_a_code_page_comes_from_the_option_or_the_content_type():
    body = "месяц,x\nмай,1\nиюнь,5\nиюль,2".encode("cp1251")
    assert codes(one(body, series(), "text/csv; charset=utf-8")) == ["encoding_assumed"]
    assert one(body, series(), CSV, encoding="cp1251").observation.timestamps[0] == "май"
    assert one(body, series(), 'text/csv; charset="windows-1251"').observation.timestamps[0] == "май"
    for encoding in ("klingon", "zlib", "punycode", "\0"):
        with pytest.raises(InvalidInputError, match="no encoding"):
            one(body, series(), CSV, encoding=encoding)


def test_a_table_that_would_take_too_much_memory_is_not_parsed():
    with pytest.raises(LimitError):
        read_one(b"1\n" * 1000, CSV, series(), caps=Caps(100_000))
