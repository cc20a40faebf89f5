"""The convex problem of one period: share codes and power between data users."""
