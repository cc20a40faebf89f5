"""From a weather file to sunlight on a panel."""
