#!/bin/bash
# The particle method on a long recording, or with very many particles,
# on as many nodes as the tasks need. All of them must see DIR. The neural method needs no such job.
#   sbatch [--ntasks=N] slurm/holter.sbatch RECORD -o DIR --method particle [FLAG...]
#SBATCH --job-name=avmpi-holter
#SBATCH --ntasks=64
#SBATCH --mem-per-cpu=1500M
#SBATCH --time=02:00:00
#SBATCH --signal=B:USR1@60
#SBATCH --requeue
#SBATCH --open-mode=append

# shellcheck source=slurm/job.sh
source "${AVMPI_SLURM_DIR:-slurm}/job.sh" || { echo "Source a file of slurm/sites/ before sbatch." >&2 && exit 2; }
resumable run "$@"
