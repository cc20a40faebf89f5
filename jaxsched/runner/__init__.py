"""The host side: seeds, chunks, devices, progress, sweeps and resuming."""
