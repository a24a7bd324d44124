"""Every check of a result: its flag, its threshold and its words."""
