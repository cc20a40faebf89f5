"""The `jaxsched` command."""
