"""A released path to `rayopt.tables.formats.read_table`."""

from rayopt.tables.formats import read_table

__all__ = ["read_table"]
