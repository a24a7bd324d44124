"""Errors, limits and small services that every layer may use."""
