"""The result of an estimate: its status, its words and its file."""
