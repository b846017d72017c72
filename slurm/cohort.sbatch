#!/bin/bash
# One task of a cohort's array, or the merge that follows them all:
#   slurm/submit-array.sh cohort TASKS [SBATCH_OPTION...] -- --cohort FILE -o DIR [FLAG...]
#SBATCH --job-name=avmpi-cohort
#SBATCH --nodes=1
#SBATCH --ntasks=8
#SBATCH --mem-per-cpu=1500M
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@60
#SBATCH --requeue
#SBATCH --open-mode=append

# shellcheck source=slurm/job.sh
source "${AVMPI_SLURM_DIR:-slurm}/job.sh" || { echo "Source a file of slurm/sites/ before sbatch." >&2 && exit 2; }
if [[ ${1:-} == merge ]]; then
    exec "$avmpi" run "${@:2}" --merge
fi
array_part "${1:-}"
resumable run "${@:2}" --part "$part"
