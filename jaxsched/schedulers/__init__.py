"""Schedulers, which weigh the data users against each other. Each has a file of its own."""
