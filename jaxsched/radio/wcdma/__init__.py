"""The WCDMA downlink, and the convex problem of one period.

With weights w and whole-cell SNRs a, the problem is to choose code shares n and power shares p, each
summing to at most 1, that maximise ``Σ w n log2(1 + a p / n)``. Arrays are ``[user, ...]``.
"""
