"""All that touches Dask. The scheduler imports this package, so it imports nothing itself."""
