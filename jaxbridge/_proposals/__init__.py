"""Distributions that are fitted to draws and can sample and score a flat vector."""
