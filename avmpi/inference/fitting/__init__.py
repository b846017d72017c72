"""Fitting nodes to a stretch of real beats, and testing whether they reproduce it. See docs/fit.md."""
