"""The host side: checking a call, cutting it into chunks, and running them on devices and clusters."""
