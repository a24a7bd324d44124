"""The public calls, which lead from a posterior to a result."""
