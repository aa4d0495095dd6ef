from tests.job.conftest import expected, inputs, model, model_file, output, processes

__all__ = ["expected", "inputs", "model", "model_file", "output", "processes"]
