"""Cutting a picture into tiles, and running them now or as a Dask graph."""
