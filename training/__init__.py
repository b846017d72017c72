"""Rebuilds what avmpi has learned. It is not part of the installed package."""
