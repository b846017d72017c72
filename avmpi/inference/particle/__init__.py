"""The particle method: the filter and smoother of Karlsson et al. (2025), over MPI ranks."""
