"""The pure side: one period, the scan over periods, and the meters."""
