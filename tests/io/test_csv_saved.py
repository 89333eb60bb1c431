"""One series, saved in each of the ways that people and programs save it, reads the same."""

import io
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.io.writers import one, series

VALUES = np.round(np.random.default_rng(0).normal(1000, 900, 40), 2).tolist()
DAYS = [date(2024, 1, 1) + timedelta(n) for n in range(40)]
ISO = [day.isoformat() for day in DAYS]


def table(separator=",", day=str, number=str, header=("date", "Umsätze"), row=lambda *cells: cells):
    rows = [row(day(when), number(value)) for when, value in zip(DAYS, VALUES, strict=True)]
    return "".join(separator.join(cells) + "\n" for cells in ([row(*header)] if header else []) + rows)


def german(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


def accounting(value):
    return f'" ${value:,.2f} "' if value >= 0 else f'" $({-value:,.2f})"'


def read(text, **options):
    return one(text if isinstance(text, bytes) else text.encode(), series(), "text/csv", **options)


CLEAN = table()
LINES = CLEAN.splitlines(keepends=True)
SAVED = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac-roman")
    },
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n")},
    **{repr(separator): table(separator) for separator in (";", "\t", "|", " ", "   ", ", ", " ; ")},
    "sep line": "sep=;\n" + table(";", number=german),
    "no header": table(header=None),
    "no last line end": CLEAN.strip(),
    "quotes": table(row=lambda *cells: [f'"{cell}"' for cell in cells]),
    "decimal comma": table(";", number=lambda value: str(value).replace(".", ",")),
    "decimal comma and spaces": table(" ", number=lambda value: str(value).replace(".", ",")),
    "decimal comma in quotes": table(number=lambda value: f'"{german(value)}"'),
    "thousands points": table("\t", number=german),
    "thousands commas": table(number=lambda value: f'"{value:,}"'),
    "thousands spaces": table(";", number=lambda value: german(value).replace(".", "\u202f")),
    "thousands apostrophes": table(";", number=lambda value: f"{value:,}".replace(",", "'")),
    "accounting": table(number=accounting),
    "euros": table(";", number=lambda value: german(value) + " €").encode("cp1252"),
    "units": table(number=lambda value: f"{value} kWh"),
    "percent": table(number=lambda value: f"{value}%"),
    "typographic minus": CLEAN.replace(",-", ",−"),
    "exponents": table(number=lambda value: f"{value:+.5E}"),
    "titles": 'Sales, 2024\n"Exported: 2024-03-01"\nRows,40\n\n' + CLEAN,
    "padded titles": "Report,\n2024,\n,\n" + CLEAN + ",\nSource: us,\n",
    "comments": "# it's \"raw\n# 2023-12-31,5\n" + CLEAN + "# end\n",
    "groups and units": "When,How much\n" + LINES[0] + "(day),(EUR)\n" + "".join(LINES[1:]),
    "total above": LINES[0] + "Total,123456\n" + "".join(LINES[1:]),
    "footers": CLEAN + "Total,123456\nMean,12\n\n1) provisional\n(40 rows)\n",
    "joined files": "".join([*LINES[:20], "\ufeff", LINES[0], *LINES[20:]]),
    "blank rows": "".join([*LINES[:9], "\n", "  \n", ",\n", *LINES[9:], ",\n\n \n\x1a"]),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": LINES[0] + "".join(LINES[1:]).replace("\n", ",\n"),
    "leading separators": table(row=lambda *cells: ["", *cells]),
    "columns swapped": table(row=lambda *cells: cells[::-1]),
    "notes": table(row=lambda *cells: [*cells, '"a; b, c\nand | d"']),
    "row numbers": pd.DataFrame({"date": ISO, "x": VALUES}).to_csv(),
    "year beside the date": table(row=lambda day, value: [day[:4] if day[0] == "2" else "Year", day, value]),
    "year, month and day": table(
        day=lambda day: f"{day.year},{day.month},{day.day}", header=("year,month,day", "x")
    ),
    "markdown": "```\n| date | x |\n|---|--:|\n"
    + table(" | ", header=None, row=lambda *c: ["", *c, ""])
    + "```",
    "across": ",".join(["date", *ISO]) + "\n" + ",".join(["x", *map(str, VALUES)]),
    "spreadsheet serials": table(day=lambda day: str((day - date(1899, 12, 30)).days)),
    **{
        form: table(";", day=lambda day, form=form: day.strftime(form))
        for form in (
            *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d-%m-%y", "%m/%d/%y", "%y-%m-%d", "%Y%m%d"),
            *("%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%a, %d %B %Y", "%d%b%Y", "%Y年%m月%d日"),
            *("%Y-%m-%d 00:00:00", "%m/%d/%Y 12:00 AM", "%a %b %d 00:00:00 %Y"),
        )
    },
    "French months": table(day=lambda day: f"{day.day} {['janv.', 'févr.'][day.month - 1]} 2024"),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_dated_series_reads_the_same(name):
    item = read(SAVED[name])
    assert item.observation.values.tolist() == VALUES
    assert list(item.observation.timestamps) == ISO
    assert item.warnings == ()


def savetxt(**options):
    file = io.StringIO()
    np.savetxt(file, VALUES, **options)
    return file.getvalue()


COLUMN = "".join(f"{value}\n" for value in VALUES)
ALONE = {
    "bare": COLUMN,
    "named": "Sensor 1\n" + COLUMN,
    "titled": "Weekly sales\n\n" + COLUMN + "\nTotal 1234\n",
    "decimal comma": "Wert\n" + COLUMN.replace(".", ","),
    "thousands commas": "".join(f"{value:,}\n" for value in VALUES),
    "trailing separators": "x;\n" + COLUMN.replace("\n", ";\n"),
    "double spaced": "x\n\n" + COLUMN.replace("\n", "\n\n"),
    "numpy": savetxt(header="flow"),
    "one line": ", ".join(map(str, VALUES)),
    "constant label": "site,x\n" + "".join(f"north,{value}\n" for value in VALUES),
}


@pytest.mark.parametrize("name", ALONE)
def test_a_single_column_reads_the_same(name):
    item = read(ALONE[name])
    assert item.observation.values.tolist() == VALUES
    assert (item.observation.timestamps, item.warnings) == (None, ())


def numbered(header, labels, separator=","):
    return header + "".join(
        f"{label}{separator}{value}\n" for label, value in zip(labels, VALUES, strict=False)
    )


HOURS = [datetime(2024, 3, 9, 20) + timedelta(hours=n) for n in range(40)]
MONTHS = [date(2019 + n // 12, n % 12 + 1, 1) for n in range(40)]
TIMED = {
    "years": (numbered("Year,x\n", range(1871, 1911)), 1872),
    "years, no header": (numbered("", range(1871, 1911)), 1872),
    "seconds": (numbered("Time (s),x\n", [n**2 / 4 for n in range(40)]), 0.25),
    "nanoseconds": (numbered("timestamp,x\n", range(17 * 10**17, 18 * 10**17, 1001)), 17 * 10**17 + 1001),
    "pandas": (pd.Series(VALUES).to_csv(), 1),
    "R": (numbered('"","x"\n', [f'"{n}"' for n in range(1, 41)]), 2),
    "R's write.table": (numbered('"x"\n', [f'"{n}"' for n in range(1, 41)], " "), 2),
    "index and year": (numbered(",year,x\n", [f"{n},{1900 + n}" for n in range(40)]), 1901),
    "labels": (numbered("Rows,40\n\nweek,x\n", [f"Week {n}" for n in range(40)]), "Week 1"),
    "labels under a numeric name": (numbered("week,2024\n", [f"W{n}" for n in range(40)]), "W1"),
    "times of day": (numbered("time,x\n", [f"{hour:%H:%M}" for hour in HOURS]), "21:00"),
    "date and time apart": (numbered("", [f"{h:%d.%m.%Y;%H:%M}" for h in HOURS], ";"), "2024-03-09T21:00:00"),
    "afternoons": (numbered("", [f"{h:%m/%d/%Y %I:%M:%S %p}" for h in HOURS]), "2024-03-09T21:00:00"),
    "zones": (numbered("", [f"{h:%Y/%m/%d %H:%M} -0330" for h in HOURS]), "2024-03-09T21:00:00-03:30"),
    "UTC": (numbered("", [f"{h.isoformat()}Z" for h in HOURS]), "2024-03-09T21:00:00Z"),
    "fine": (numbered("", [f"{h.isoformat()}.123456789" for h in HOURS]), "2024-03-09T21:00:00.123456789"),
    "first of each month": (numbered("", [f"{month:%m/%d/%Y}" for month in MONTHS]), "2019-02-01"),
    **{
        form: (numbered("month,x\n", [month.strftime(form) for month in MONTHS]), "2019-02")
        for form in ("%Y-%m", "%b %Y", "%b-%y", "%m/%Y", "%m.%Y", "%YM%m")
    },
    "year and month": (numbered("Year,Month,x\n", [f"{month:%Y,%B}" for month in MONTHS]), "2019-02"),
    "fiscal years": (numbered("year,x\n", [f"{2000 + n}-{n + 1:02}" for n in range(40)]), "2001-02"),
    "quarters": (numbered("", [f"Q{n % 4 + 1} {2010 + n // 4}" for n in range(40)]), "2010-Q2"),
    "weeks": (numbered("year,week,x\n", [f"2024,{n + 1}" for n in range(40)]), "2024-W02"),
}


@pytest.mark.parametrize("name", TIMED)
def test_each_kind_of_time_column(name):
    text, second = TIMED[name]
    item = read(text)
    assert item.observation.values.tolist() == VALUES
    assert (item.observation.timestamps[1], item.warnings) == (second, ())


@pytest.mark.parametrize(
    "gap", ["", '""', "NA", "n/a", "NaN", "null", "None", ".", "..", "#N/A", "#DIV/0!", "\\N"]
)
@pytest.mark.parametrize("label", ["", "{year},", "2024-01-{day},", "Week {day},"])
def test_gaps_count_in_the_indices(gap, label):
    cells = [gap, "1.5", "2.5", gap, gap, "4", "1.5", "3"]
    rows = [label.format(year=1990 + n, day=10 + n) + cell for n, cell in enumerate(cells)]
    values = read("\n".join(["when,x" if label else "x", *rows])).observation.values
    np.testing.assert_array_equal(values, [np.nan, 1.5, 2.5, np.nan, np.nan, 4, 1.5, 3])


@given(
    values=st.lists(st.none() | st.floats(-1e30, 1e30), min_size=8, max_size=30),
    style=st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), ("|", "."), (",", ",")]),
    encoding=st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    gap=st.sampled_from(["", "NA"]),
    newest_first=st.booleans(),
    data=st.data(),
)
def test_whatever_pandas_writes_reads_back(values, style, encoding, gap, newest_first, data):
    values[data.draw(st.integers(0, len(values) - 1))] = 0.5
    frame = pd.Series(values, pd.Index(ISO[: len(values)], name="date"), float, "débit")
    text = frame[:: -1 if newest_first else 1].to_csv(sep=style[0], decimal=style[1], na_rep=gap)
    observation = read(text.encode(encoding)).observation
    np.testing.assert_array_equal(observation.values, frame.to_numpy())
    assert list(observation.timestamps) == list(frame.index)


@pytest.mark.parametrize("name", ["nile", "coal", "text-messages"])
def test_the_published_series_agree_with_pandas(shared, name):
    file = shared / f"data/series/{name}.csv"
    observation, expected = read(file.read_bytes()).observation, pd.read_csv(file).to_numpy()
    assert np.array_equal(np.column_stack([observation.timestamps, observation.values]), expected)
