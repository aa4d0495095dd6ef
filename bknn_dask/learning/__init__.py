"""A training set in, parameters out: all that a user leaves open is learned on held-out rows."""
