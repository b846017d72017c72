#!/bin/bash
# Fit every window of a recording or of a finished run. All nodes must see DIR.
#   sbatch [--ntasks=N] slurm/fit.sbatch RECORD-OR-RUN -o DIR [FLAG...]
#SBATCH --job-name=avmpi-fit
#SBATCH --ntasks=32
#SBATCH --mem-per-cpu=1500M
#SBATCH --time=00:30:00
#SBATCH --signal=B:USR1@60
#SBATCH --requeue
#SBATCH --open-mode=append

# shellcheck source=slurm/job.sh
source "${AVMPI_SLURM_DIR:-slurm}/job.sh" || { echo "Source a file of slurm/sites/ before sbatch." >&2 && exit 2; }
resumable fit "$@"
