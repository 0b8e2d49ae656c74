"""The paper's methods, a file for each, and its theory."""
