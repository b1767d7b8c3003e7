"""A scheme: one choice from each table, and which choices go together."""
