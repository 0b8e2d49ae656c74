"""The oracle protocol, records, findings, errors, storage and random streams."""
