"""Reading tables of text, and writing files whole."""
