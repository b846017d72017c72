# shellcheck shell=bash
# Settings for any SLURM cluster. Copy this file within its folder, edit the copy, and source it in Bash before sbatch.
# Jobs inherit that shell's environment, so also load the MPI module and activate avmpi's environment there.

AVMPI_SLURM_DIR=$(cd -- "$(dirname -- "${BASH_SOURCE[0]}")/.." >/dev/null && pwd)
export AVMPI_SLURM_DIR
export SBATCH_EXPORT=ALL

# export SBATCH_ACCOUNT=my-project
# export SBATCH_PARTITION=compute

# It must suit the MPI library: pmi2 for MPICH, pmix for Open MPI, or the library's own mpiexec.
# `srun --mpi=list` shows the choices, and `srun --mpi=pmi2 --ntasks=2 avmpi doctor` tries one.
export AVMPI_LAUNCHER="srun --mpi=pmi2"
