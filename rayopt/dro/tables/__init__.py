"""Users' files into arrays: dialects, cells and encoding."""
