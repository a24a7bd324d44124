"""A model as a traced density on the real line."""
