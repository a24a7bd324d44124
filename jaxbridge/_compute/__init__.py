"""How work is traced, compiled, chunked and spread over cores. Nothing here knows of models."""
