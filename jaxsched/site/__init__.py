"""A year of operation on real weather, and sizing."""
