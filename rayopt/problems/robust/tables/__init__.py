"""Where `rayopt.tables` was first released. Programs import `read_table` from here."""
