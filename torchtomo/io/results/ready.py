"""Importing this loads all that writing a NetCDF file needs. It is for the output processes."""

import xarray

xarray.Dataset({"values": ("x", [0.0])}, {"x": [0.0]}).to_netcdf(engine="scipy")
