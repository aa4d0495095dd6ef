"""How many rows to hold at a time. Larger batches search faster, and take more memory."""

_VALUES_IN_A_BATCH = 2**23
_ROWS_IN_A_BATCH = 2**16


def batch_rows(values_in_a_row: int) -> int:
    return max(1, min(_ROWS_IN_A_BATCH, _VALUES_IN_A_BATCH // values_in_a_row))
