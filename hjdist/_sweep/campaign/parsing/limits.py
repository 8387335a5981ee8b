"""Limits on a campaign. They lie far above real use, and stop a slip before it takes time or memory."""

MAX_FILE_BYTES = 1_000_000
MAX_NESTING = 8
MAX_ALIASES = 100
MAX_FILE_ITEMS = 50_000  # keys and values, with YAML aliases written out
MAX_VALUES = 10_000  # in one range or list
MAX_POINTS = 100_000
