"""A table in, a matrix and labels out: column kinds, their encoding, and the training set."""
