"""The one reader of CSV and other delimited text, for trajectories, data, patterns and guesses."""

from bridge_numerics.tables.cells import TIME_NAMES
from bridge_numerics.tables.reading import Delimited, read_table

__all__ = ["TIME_NAMES", "Delimited", "read_table"]
