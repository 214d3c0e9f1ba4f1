"""Grid and random searches over settings, run on Dask."""
