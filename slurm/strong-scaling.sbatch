#!/bin/bash
# The time of a beat on 1, 2, 4, ... ranks, with the same particles in all:
#   sbatch [--ntasks=N] slurm/strong-scaling.sbatch PARTICLES TABLE.csv [--mode ecg|egm]
# One rank must hold all the particles in the first step.
# NSC asks to be told before a job has more nodes than it runs minutes.
#SBATCH --job-name=avmpi-strong-scaling
#SBATCH --ntasks=64
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=00:30:00
#SBATCH --no-requeue

# shellcheck source=slurm/job.sh
source "${AVMPI_SLURM_DIR:-slurm}/job.sh" || { echo "Source a file of slurm/sites/ before sbatch." >&2 && exit 2; }
scaling strong "$@"
