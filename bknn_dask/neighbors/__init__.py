"""Metrics and exact neighbour search. Knows nothing of labels."""
