"""How much to spend. One policy a file."""
