"""Rules that choose η."""
