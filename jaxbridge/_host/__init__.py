"""The public calls: they check input, add effort, warn and show progress."""
