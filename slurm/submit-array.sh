#!/bin/bash
# Submit a job array, and a merge that runs when all its tasks have ended, however they ended.
set -euo pipefail

usage() {
    cat >&2 <<'END'
Usage: submit-array.sh cohort    TASKS[%AT_ONCE] [SBATCH_OPTION...] -- --cohort FILE -o DIR [FLAG...]
       submit-array.sh particles TASKS[%AT_ONCE] [SBATCH_OPTION...] -- RECORD -o DIR [FLAG...]
END
    exit 2
}

[[ $# -gt 3 && $1 =~ ^(cohort|particles)$ && $2 =~ ^[1-9][0-9]*(%[1-9][0-9]*)?$ ]] || usage
kind=$1 span=$2 options=()
shift 2
while [[ $# -gt 0 && $1 != -- ]]; do
    options+=("$1")
    shift
done
[[ $# -gt 1 ]] || usage
shift

AVMPI_SLURM_DIR=$(cd -- "$(dirname -- "${BASH_SOURCE[0]}")" >/dev/null && pwd)
export AVMPI_SLURM_DIR
script=$AVMPI_SLURM_DIR/$kind.sbatch

# --parsable prints ID, or ID;CLUSTER.
array=$(sbatch --parsable --array="1-$span" "${options[@]}" "$script" "${span%\%*}" "$@")
array=${array%;*}
echo "Submitted array $array"
if [[ $kind == cohort ]]; then
    options+=(--nodes=1 --ntasks=1 --ntasks-per-node=1)
fi
merge=$(sbatch --parsable "${options[@]}" --job-name=avmpi-merge --dependency="afterany:$array" "$script" merge "$@")
echo "Submitted merge ${merge%;*}"
