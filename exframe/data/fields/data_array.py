"""The grid and the members of an array in memory, for functions that give back an array of the same form."""

import xarray as xr

from exframe.data.fields.grid import Grid
from exframe.data.fields.positions import read_grid
from exframe.data.fields.roles import find_role

# No coordinate has this name.
_NAME = "the array"


def grid_of(array: xr.DataArray) -> Grid | None:
    """The array's sites, or None if nothing tells them. Positions that are merely repeated count once."""
    name, labels = str(array.name or _NAME), _labels(array)
    others = {str(dim) for dim in array.dims if dim in labels and labels[str(dim)].dtype.kind in "mM"}
    others |= set(filter(None, [member_dimension(array)]))
    positions = [labels[key] for role in ("latitude", "longitude") if (key := find_role(labels, role))]
    # Where the positions themselves run along a dimension of times, as on a track, each value has its own.
    others -= {str(dim) for axis in positions if axis.ndim == 1 for dim in axis.dims}
    for dim in {dim for axis in positions if axis.ndim > 1 for dim in axis.dims if axis.sizes[dim] > 1}:
        along = [axis for axis in positions if dim in axis.dims]
        if all(axis.isel({dim: 0}).equals(axis.isel({dim: at})) for axis in along for at in (1, -1)):
            others.add(str(dim))
    return read_grid(array.to_dataset(name=_NAME), _NAME, labels, others, f"'{name}'")


def member_dimension(array: xr.DataArray) -> str | None:
    """The dimension of the members, if there is one."""
    name = find_role(_labels(array), "member", tuple(map(str, array.dims)))
    dims = array[name].dims if name else ()
    return str(dims[0]) if len(dims) == 1 else None


def _labels(array: xr.DataArray) -> dict[str, xr.Variable]:
    return {str(name): item for name, item in array.coords.variables.items()}
