"""Parquet files, with the index that pandas stores in them."""

from jodest.io import native
from jodest.io.isolation import isolated, require
from jodest.io.sources import Source
from jodest.io.table.grid import Table
from jodest.io.table.series import series_of_table
from jodest.io.types import Items, Wanted


def read_parquet(source: Source, wanted: Wanted) -> Items:
    """The series of the file's table. Columns of lists or structs are left out."""
    require("pyarrow", "Parquet files", "parquet", "save the table as CSV")
    columns = isolated(native.parquet_columns, source, wanted.caps, "The Parquet file")
    table = Table.of(
        [(name, values) for name, _, values in columns], sum(is_index for _, is_index, _ in columns)
    )
    return series_of_table(table, wanted)
