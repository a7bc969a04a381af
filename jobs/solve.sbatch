#!/usr/bin/env bash
# One inversion, which requeues itself before each time limit until it is done. See docs/clusters.md.
#SBATCH --job-name=irgnm-solve
#SBATCH --requeue
#SBATCH --open-mode=append

# sbatch runs a copy of this file, but knows where the original is.
jobs=$(dirname -- "$0")
[ -e "$jobs/common.sh" ] ||
    jobs=${IRGNM_JOBS:-$(dirname -- "$(squeue -h -j "${SLURM_JOB_ID:?}" -o %o | sed 's/\.sbatch .*//; q')")}
source "$jobs/common.sh" || exit

[[ $# -ge 2 && $1 != -* && $2 != -* ]] || refuse "usage: solve.sbatch CASE OUT [OPTION OF solve...]"
solve "$@"
