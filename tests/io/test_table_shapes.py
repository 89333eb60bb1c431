"""Long tables, tables that run across, and mixed units."""

import calendar

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jodest.core import InvalidInputError
from jodest.io import open_paths
from tests.io.writers import batch, codes, one, series

DAYS = pd.date_range("2024-01-01", periods=12).strftime("%Y-%m-%d")
VALUES = np.random.default_rng(0).normal(1000, 90, (3, 12)).round(1)


def read(text, **options):
    return one(text.encode(), series(), "text/csv", **options)


def named(text, **options):
    return {
        item.frame_id: item.observation.values.tolist() for item in batch(text.encode(), series(), **options)
    }


def long_table(labels="ABC", times=DAYS, time_name="date"):
    rows = [(time, label, VALUES[g, n]) for g, label in enumerate(labels) for n, time in enumerate(times)]
    return pd.DataFrame(rows, columns=[time_name, "store", "sales"])


LONG = long_table().to_csv(index=False)
BY_STORE = dict(zip("ABC", VALUES.tolist(), strict=True))


@settings(max_examples=40)
@given(
    labels=st.sampled_from(["ABC", [7, 12, 3], ["North, 1", "Süd", "7b"]]),
    times=st.sampled_from([("date", DAYS), ("year", range(1990, 2002)), ("t", range(12))]),
    order=st.sampled_from(["as made", "by time", "shuffled"]),
    columns=st.permutations(range(3)),
    explicit=st.booleans(),
)
def test_a_long_table_is_split_however_it_is_ordered(labels, times, order, columns, explicit):
    table = long_table(labels, times[1], times[0])
    table = {
        "as made": table,
        "by time": table.sort_values(times[0]),
        "shuffled": table.sample(frac=1, random_state=0),
    }[order]
    if order == "shuffled" and times[0] == "t":
        table = table.sort_values("t", kind="stable")
    found = named(table.iloc[:, columns].to_csv(index=False), group_column="store" if explicit else None)
    assert found == dict(zip(map(str, labels), VALUES.tolist(), strict=True))


def test_one_series_of_a_long_table_needs_a_choice():
    with pytest.raises(InvalidInputError, match=r"'store'.*group_column.*'A', 'B', 'C'.*`group=NAME`"):
        read(LONG)
    item = read(LONG, group="B")
    assert (item.frame_id, item.observation.values.tolist(), item.warnings) == ("B", BY_STORE["B"], ())
    assert list(item.observation.timestamps) == list(DAYS)
    with pytest.raises(InvalidInputError, match="no group 'D'"):
        read(LONG, group="D")
    assert codes(read(LONG, group_column="none", row_order="time")) == ["repeated_times"]


def test_files_on_disk_are_split_too(tmp_path):
    (tmp_path / "long.csv").write_text(LONG)
    (items,) = open_paths([tmp_path / "long.csv"], series())
    assert [item.frame_id for item in items] == ["A", "B", "C"]


def test_groups_may_need_two_columns_and_have_several_values():
    table = pd.concat([long_table("AB").assign(item=item, cost=lambda t: t.sales * 2) for item in "xy"])
    found = named(table.to_csv(index=False))
    assert list(found)[:3] == ["A / x: sales", "A / x: cost", "B / x: sales"]
    assert found["B / y: cost"] == (2 * VALUES[1]).tolist()


def test_groups_need_no_times_where_they_are_named():
    assert named(long_table()[["store", "sales"]].to_csv(index=False), group_column="1") == BY_STORE


def test_other_labels_are_no_groups():
    table = long_table("A").assign(weekday=list("MTWRFSU" * 2)[:12])
    table.loc[3, "date"] = DAYS[2]
    assert codes(read(table.to_csv(index=False))) == ["repeated_times"]
    counts = long_table("AB").assign(store=[1, 2, 2] * 8).sort_values("date")
    with pytest.raises(InvalidInputError, match="Several columns"):
        read(counts.to_csv(index=False))


def test_groups_that_share_no_time_get_a_warning():
    table = long_table().assign(date=pd.date_range("2024-01-01", periods=36), store=list("ABC") * 12)
    assert codes(read(table.to_csv(index=False))) == ["possible_groups"]


def test_a_name_is_cut_to_the_limit_of_frame_id():
    text = f"date,{'x' * 100_000},b\n2024-01-01,1,5\n2024-01-02,4,3"
    assert [len(name) for name in named(text)] == [256, 1]


def lines(*rows):
    return "\n".join(",".join(map(str, row)) for row in rows)


@pytest.mark.parametrize("form", ["{}", "X{}", "{0} [YR{0}]", "FY{}"])
@pytest.mark.parametrize("step", [1, -1])
def test_years_across(form, step):
    years = [form.format(year) for year in range(1990, 2002)][::step]
    rows = [[name, name.lower(), "Output", *values[::step], ""] for name, values in BY_STORE.items()]
    text = lines(
        ["Source", "Survey"],
        [],
        ["Name", "Code", "Indicator", *years, ""],
        *rows,
        ["D", "d", "Output"],
        ["Total", "", "", *VALUES.sum(axis=0)],
        ["Notes"],
    )
    assert named(text) == BY_STORE
    assert list(named(text, group_column="Code")) == ["a", "b", "c"]
    for options in ({"column": "B"}, {"column": "b"}, {"group": "B"}):
        observation = read(text, **options).observation
        assert (observation.values.tolist(), observation.timestamps[5]) == (BY_STORE["B"], 1995)
    with pytest.raises(InvalidInputError, match=r"'A', 'B', 'C'.*`column=NAME`"):
        read(text)


def test_dates_across():
    text = lines(["Region", "Latitude", *(f"1/{day}/24" for day in range(9, 21))], ["A", 51.5, *VALUES[0]])
    observation = read(text).observation
    assert (observation.values.tolist(), observation.timestamps[1]) == (BY_STORE["A"], "2024-01-10")


def test_values_that_look_like_years_are_no_header():
    text = lines(
        ["date", *"abcde"], [DAYS[0], *range(2001, 2006)], [DAYS[1], 5, 3, 9, 2, 8], [DAYS[2], 1, 4, 1, 7, 7]
    )
    assert read(text, column="b").observation.values.tolist() == [2002, 3, 4]


MONTHS = list(calendar.month_abbr)[1:]
GRID = [[2000 + n, *values, values.sum()] for n, values in enumerate(VALUES)]


@pytest.mark.parametrize(
    "text",
    [
        lines(["Year", *MONTHS, "Annual"], *GRID),
        lines(["Rainfall"], ["", *calendar.month_name[1:], "Sum"], *GRID, ["Mean", *VALUES.mean(axis=0)]),
        lines([*MONTHS[::-1], "Year"], *([*row[12:0:-1], float(row[0])] for row in GRID)),
        lines(["year", *range(1, 13), "total"], *GRID),
        lines(["Year", *MONTHS, "Annual"], *GRID[::-1], [2003, *["***"] * 13]).replace("2003", "Source"),
        lines(["Year", *MONTHS, "Annual"], *GRID, [2003, *["***"] * 13]),
        lines(
            ["Month", *range(2000, 2005)],
            *([month, *values, "", ""] for month, values in zip(MONTHS, VALUES.T, strict=True)),
        ),
    ],
)
def test_a_grid_of_years_by_months_is_one_series(text):
    observation = read(text).observation
    assert (observation.values.tolist(), observation.timestamps[12]) == (VALUES.ravel().tolist(), "2001-01")
    assert observation.dated


def test_a_year_may_start_in_any_month():
    header = ["Season", *MONTHS[9:], *MONTHS[:9]]
    spelled = read(lines(header, *([f"{row[0]}/{row[0] - 1999:02}", *row[1:13]] for row in GRID)))
    assumed = read(lines(header, *(row[:13] for row in GRID)))
    for item in (spelled, assumed):
        assert item.observation.values.tolist() == VALUES.ravel().tolist()
        assert item.observation.timestamps[2:4] == ["2000-12", "2001-01"]
    assert (codes(spelled), codes(assumed)) == ([], ["year_assumed"])


def test_a_grid_of_quarters_and_a_month_of_a_grid():
    quarters = lines(["Year", "Q1", "Q2", "Q3", "Q4"], *(row[:5] for row in GRID))
    assert read(quarters).observation.timestamps[5] == "2001-Q2"
    assert (
        read(lines(["Year", *MONTHS, "Annual"], *GRID), column="Feb").observation.values.tolist()
        == VALUES[:, 1].tolist()
    )


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["852 ms", "1.01 s", "0", "2 min", "500 µs"], [852, 1010, 0, 120_000, 0.5]),
        (["1.5 s", "900ms"], [1.5, 0.9]),
        (["512 MiB", "1.5 GiB"], [512, 1536]),
        (["950", "1.2 K", "2 Mil"], [950, 1200, 2e6]),
        (["0.5 kWh", "250 Wh"], [0.5, 0.25]),
    ],
)
def test_multiples_of_a_unit_become_the_first_one(cells, expected):
    assert read(lines(["date", "x"], *zip(DAYS, cells, strict=False))).observation.values.tolist() == expected


@pytest.mark.parametrize("cells", [["5 m", "30 s"], ["900 KB", "1.1 MB"], ["5 ms", "7"], ["5 °C", "41 °F"]])
def test_other_mixtures_are_refused(cells):
    with pytest.raises(InvalidInputError, match="one unit throughout"):
        read(lines(["date", "x"], *zip(DAYS, cells, strict=False)))


@pytest.mark.parametrize(
    ("name", "index", "label"),
    [
        *(
            (name, 35, "2024-02-05")
            for name in ("sales.xlsx", "sales.parquet", "sales.jsonl", "prometheus.json")
        ),
        *((f"pandas-{name}.json", 35, "2024-02-05") for name in ("columns", "records", "series")),
        *((name, 35, "2024-02-05") for name in ("long-by-date.csv", "long-by-store.csv")),
        ("years-across.csv", 35, 1995),
        ("bare.json", 35, None),
    ],
)
def test_one_series_as_many_programs_save_it(shared, name, index, label):
    expected = pd.read_json(shared / "data/cases/sales.jsonl", lines=True, precise_float=True).sales
    item = batch({name: (shared / "data/cases" / name).read_bytes()}, series())[0]
    assert (item.observation.values.tolist(), item.warnings) == (expected.tolist(), ())
    assert (item.observation.timestamps and item.observation.timestamps[index]) == label
