"""Sizes past which a call is refused at once, instead of running out of time or memory."""

MAX_NEIGHBORS = 10_000
MAX_MODEL_BYTES = 16 * 2**30
