"""Energy policies, which decide how much the cell may spend in a period. Each has a file of its own."""
