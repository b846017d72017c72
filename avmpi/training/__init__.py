"""Rebuilding the learned weights from a seed: `make weights`. Nothing here runs in an analysis."""
