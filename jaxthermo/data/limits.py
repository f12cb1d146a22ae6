"""Sizes past which input is refused at once."""

MAX_DIMENSION = 512
MAX_STATES = 1_000_000
MAX_FRAME = 2**53
MAX_FILE_BYTES = 8 * 2**30
MAX_DENSE_VALUES = 2**30
MAX_CYCLES = 10_000_000
