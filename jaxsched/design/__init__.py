"""Questions asked of the simulator: tuning, gradient checks and the offline optimum."""
