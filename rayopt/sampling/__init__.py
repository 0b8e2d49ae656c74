"""Cutting batches into blocks, computing them on shards, and putting the pieces together."""
