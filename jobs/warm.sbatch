#!/usr/bin/env bash
# Checks a case and fills the compiler cache, with the site's settings. See docs/clusters.md.
#SBATCH --job-name=irgnm-warm

# sbatch runs a copy of this file, but knows where the original is.
jobs=$(dirname -- "$0")
[ -e "$jobs/common.sh" ] || jobs=${SLURM_KEPT_IRGNM_JOBS:-${IRGNM_JOBS:-$(unset "${!SQUEUE_@}" SLURM_CLUSTERS &&
    squeue -h -j"${SLURM_JOB_ID:?}" -o %o | sed 's/\.sbatch .*//; s|/[^/]*$||; q')}}
source "${jobs:?squeue did not tell where this script is. Use jobs/submit, or set IRGNM_JOBS.}/common.sh" || exit

[[ $# -ge 1 && $1 != -* ]] || refuse "usage: warm.sbatch CASE [--set KEY=VALUE...]"
exec "$run" "${launcher[@]}" -n "$ranks" irgnm-hpc check --warm "$@"
