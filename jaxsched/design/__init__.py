"""Questions asked of the simulator: tuning, the check of a gradient, the bound, and the learning environment."""
