"""What a run returns: estimates, tables, warnings, exports and the result file."""
