"""Options and their notation, shared by the command line and the Python calls."""
