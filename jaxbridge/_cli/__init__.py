"""The jaxbridge command."""
