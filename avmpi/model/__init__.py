"""The AV node model: parameters, their dynamics, the atria and the network. It knows nothing of MPI or files."""
