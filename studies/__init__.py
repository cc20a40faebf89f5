"""Studies that use only the public interface. Run one with `python -m studies.paper`."""
