"""A model: encoding tables, fitting, scoring a batch, and the model file."""
