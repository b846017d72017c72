#!/bin/bash
# The time of a beat on 1, 2, 4, ... ranks, with the same particles on each:
#   sbatch [--ntasks=N] slurm/weak-scaling.sbatch PARTICLES_PER_RANK TABLE.csv [--mode ecg|egm]
# NSC asks to be told before a job has more nodes than it runs minutes.
#SBATCH --job-name=avmpi-weak-scaling
#SBATCH --ntasks=64
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=00:30:00
#SBATCH --no-requeue

# shellcheck source=slurm/job.sh
source "${AVMPI_SLURM_DIR:-slurm}/job.sh" || { echo "Source a file of slurm/sites/ before sbatch." >&2 && exit 2; }
scaling weak "$@"
