"""Summaries, intervals, exports and the result file."""
