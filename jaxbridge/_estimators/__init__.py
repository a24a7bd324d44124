"""Pure, traceable estimators. Each ends as two vectors of log ratios."""
