"""Sizes past which a call is refused at once, instead of running out of time or memory."""

MAX_NEIGHBORS = 10_000
MAX_MODEL_BYTES = 16 * 2**30
MAX_CLASSES = 1_000
MAX_LEVELS = 1_000_000
"""Of one text feature."""
MAX_ONE_HOT_LEVELS = 1_000
"""Of one text feature, where each level needs an axis of its own."""
MAX_FEATURES = 10_000
"""Counted after encoding: each entry of a list is one."""
MAX_COLUMNS = 100_000
"""Of one text file."""
MAX_LINE_BYTES = 16 * 2**20
