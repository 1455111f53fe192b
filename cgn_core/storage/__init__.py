"""Runs and analyses as Zarr stores that plain xarray opens."""
