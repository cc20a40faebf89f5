"""Who deserves how much. One scheduler a file."""
