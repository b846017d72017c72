# shellcheck shell=bash
# Arrhenius: 256 cores a node, about 3,020 MiB a core, arrays of up to 1,000 tasks, and reportedly jobs of up to
# 72 hours. Not tried there.
#   export SBATCH_ACCOUNT=YOUR-PROJECT-cpu; source slurm/sites/arrhenius.sh

# shellcheck source=slurm/sites/generic.sh
source "$(dirname -- "${BASH_SOURCE[0]}")/generic.sh"
export SBATCH_PARTITION=${SBATCH_PARTITION:-cpu}
export AVMPI_LAUNCHER=mpprun
[[ ${SBATCH_ACCOUNT:-} == *-cpu ]] || echo "Now choose your project: export SBATCH_ACCOUNT=YOUR-PROJECT-cpu" >&2
