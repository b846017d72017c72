"""Trains the networks of the neural method. `make weights` runs it, and docs/neural.md has the recipe."""
