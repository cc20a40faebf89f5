"""Derivatives of a run: the two estimators, the smoothings behind autodiff, and its check against differences."""
