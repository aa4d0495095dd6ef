"""What scores: the parameters, the predictor, the output columns and the model file."""
