"""How much work an accelerator needs at once."""

# These come from the size of a large GPU, about 250,000 threads, and not from timing one.
_NUMBERS_TO_FILL = 2**25
_FEWEST_LANES, _MOST_LANES = 256, 16384


def lanes_to_fill(channel_entries: int) -> int:
    """The drops in work at once from which more would only take longer."""
    return min(max(_NUMBERS_TO_FILL // channel_entries, _FEWEST_LANES), _MOST_LANES)
