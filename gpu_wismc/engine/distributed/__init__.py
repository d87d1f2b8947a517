"""Run jobs on a Dask cluster."""
