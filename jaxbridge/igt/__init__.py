"""The Iowa gambling task and its Expectancy Valence model."""
