"""Pure, traceable numerical routines that know nothing of models."""
