"""A density on the real line with its draws, and its split into groups."""
