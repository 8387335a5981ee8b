"""The text variables in which a file states its own layout."""

CHANNEL_AXES = "channel_axes"
DESIGN_AXES = "design_axes"
DRAWS_FIRST, DRAWS_LAST = "draws-first", "draws-last"
