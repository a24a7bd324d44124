"""From log ratios to an estimate with its error."""
