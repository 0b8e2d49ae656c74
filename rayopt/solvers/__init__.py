"""The methods, and the η rules, estimators and updates they are built from."""
