"""Statistics of chains and of importance weights."""
