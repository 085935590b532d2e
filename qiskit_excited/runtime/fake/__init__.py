"""Jobs that run locally: fake backends with their noise, and dry runs without it."""
