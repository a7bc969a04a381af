#!/usr/bin/env bash
# One inversion, which requeues itself before each time limit until it is done. See docs/clusters.md.
#SBATCH --job-name=irgnm-solve
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:URG@120

# sbatch runs a copy of this file, but knows where the original is.
jobs=$(dirname -- "$0")
[ -e "$jobs/common.sh" ] || jobs=${SLURM_KEPT_IRGNM_JOBS:-${IRGNM_JOBS:-$(unset "${!SQUEUE_@}" SLURM_CLUSTERS &&
    squeue -h -j"${SLURM_JOB_ID:?}" -o %o | sed 's/\.sbatch .*//; s|/[^/]*$||; q')}}
source "${jobs:?squeue did not tell where this script is. Use jobs/submit, or set IRGNM_JOBS.}/common.sh" || exit

[[ $# -ge 2 && $1 != -* && $2 != -* ]] || refuse "usage: solve.sbatch CASE OUT [OPTION OF solve...]"
solve "$@"
