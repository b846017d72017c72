# shellcheck shell=bash
# Tetralith: 32 cores a node, 2,904 MiB a core, jobs of up to 7 days, arrays of up to 2,000 tasks. Not tried there.
#   export SBATCH_ACCOUNT=YOUR-PROJECT; source slurm/sites/tetralith.sh

# shellcheck source=slurm/sites/generic.sh
source "$(dirname -- "${BASH_SOURCE[0]}")/generic.sh"
export SBATCH_PARTITION=${SBATCH_PARTITION:-tetralith}
export AVMPI_LAUNCHER=mpprun
[[ -n ${SBATCH_ACCOUNT:-} ]] || echo "Now choose your project: export SBATCH_ACCOUNT=YOUR-PROJECT" >&2
