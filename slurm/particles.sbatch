#!/bin/bash
# One task of the particle-count study, or the merge that follows them all:
#   slurm/submit-array.sh particles TASKS [SBATCH_OPTION...] -- RECORD -o DIR [FLAG...]
#SBATCH --job-name=avmpi-particles
#SBATCH --nodes=1
#SBATCH --ntasks=8
#SBATCH --mem-per-cpu=1500M
#SBATCH --time=02:00:00
#SBATCH --signal=B:USR1@60
#SBATCH --requeue
#SBATCH --open-mode=append

# shellcheck source=slurm/job.sh
source "${AVMPI_SLURM_DIR:-slurm}/job.sh" || { echo "Source a file of slurm/sites/ before sbatch." >&2 && exit 2; }
if [[ ${1:-} == merge ]]; then
    resumable study particles "${@:2}"
fi
array_part "${1:-}"
resumable study particles "${@:2}" --part "$part"
