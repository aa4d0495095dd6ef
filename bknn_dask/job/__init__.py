"""The batch job. `run.py` is the driver, and `worker.py` is what its tasks do."""
