"""Where estimators that release 0.2 pickled look for their classes."""
