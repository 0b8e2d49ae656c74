"""A run's outcome in words, in figures and as one HTML page."""
