"""The one reader of fields: NetCDF, Zarr, GRIB and xarray objects. docs/fields.md lists the forms that it takes."""

from exframe.data.fields.catalogue import Catalogue
from exframe.data.fields.field import Field
from exframe.data.fields.grid import Grid
from exframe.data.fields.handles import Unreadable, is_array_file
from exframe.data.fields.options import Options

__all__ = ["Catalogue", "Field", "Grid", "Options", "Unreadable", "is_array_file"]
