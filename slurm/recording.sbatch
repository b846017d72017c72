#!/bin/bash
# One recording on one node. It takes the arguments of `avmpi run`:
#   sbatch slurm/recording.sbatch RECORD -o DIR [FLAG...]
#SBATCH --job-name=avmpi-recording
#SBATCH --nodes=1
#SBATCH --ntasks=8
#SBATCH --mem-per-cpu=1500M
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@60
#SBATCH --requeue
#SBATCH --open-mode=append

# shellcheck source=slurm/job.sh
source "${AVMPI_SLURM_DIR:-slurm}/job.sh" || { echo "Source a file of slurm/sites/ before sbatch." >&2 && exit 2; }
resumable run "$@"
