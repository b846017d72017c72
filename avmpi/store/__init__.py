"""Checkpoints and results on disk. The only writer of HDF5."""
