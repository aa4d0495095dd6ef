"""The maths: hazards, likelihoods and the recursion. Arrays in, arrays out."""
