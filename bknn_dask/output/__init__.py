"""The output folder: its format, reading it, and writing to it safely. Knows nothing of Dask."""
