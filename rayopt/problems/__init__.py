"""Compositions and torch losses as oracles."""
