"""The one reader of tables, for every command. docs/files.md lists the forms that it takes."""

from exframe.data.tables.clerical import bookkeeping
from exframe.data.tables.names import match, normal_name, variables
from exframe.data.tables.sites import read_sites
from exframe.data.tables.table import column_names, read_groups, read_table

__all__ = [
    "bookkeeping",
    "column_names",
    "match",
    "normal_name",
    "read_groups",
    "read_sites",
    "read_table",
    "variables",
]
