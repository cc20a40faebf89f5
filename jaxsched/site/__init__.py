"""Weather files, the panel, a year of operation and sizing."""
