"""Ranks, threads, distributed resampling and deadlines. The only importer of mpi4py."""
