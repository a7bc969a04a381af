# What SLURM has given this job: its ranks and its time. Sourced by common.sh. Sets $job, which is empty outside one.

job=${SLURM_JOB_ID:-}
# The last task of an array has the array's own number, which would stand for all its tasks.
[ -z "${SLURM_ARRAY_TASK_ID:-}" ] || job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID

# Runs squeue or scontrol without the user's filters, which could hide this job.
ask_slurm() (
    unset "${!SQUEUE_@}" SLURM_CLUSTERS
    exec timeout 20 "$@"
)

# Prints UNLIMITED or a number, and fails if SLURM gives neither.
seconds_left() {
    local reply
    reply=$(ask_slurm squeue --noheader --jobs="$job" --format %L) || reply=
    if [ "$reply" = UNLIMITED ]; then
        echo UNLIMITED
    elif [[ $reply =~ ^(([0-9]+)-)?(([0-9]+):)?([0-9]+):([0-9]+)$ ]]; then
        local part=("${BASH_REMATCH[@]}")
        echo $((((10#0${part[2]} * 24 + 10#0${part[4]}) * 60 + 10#${part[5]}) * 60 + 10#${part[6]}))
    else
        return 1
    fi
}

cpus_of_each_node() { # from SLURM's 72(x2),36
    local rest=${SLURM_JOB_CPUS_PER_NODE:-1} entry='^([0-9]+)(\(x([0-9]+)\))?,?(.*)$' copies
    while [[ $rest =~ $entry ]]; do
        rest=${BASH_REMATCH[4]}
        for ((copies = ${BASH_REMATCH[3]:-1}; copies > 0; copies--)); do echo "${BASH_REMATCH[1]}"; done
    done
}

least() { printf '%s\n' "$@" | sort -n | sed -n 1p; }

# One rank to a core, unless the job's options say otherwise. SLURM's CPUs may be cores or hardware threads.
ranks_on_node() { # CPUS [THE NODE'S LINE FROM scontrol]
    local cpus=$1 sockets=$1 threads=1 layout=' CoresPerSocket=([0-9]+) .* CPUTot=([0-9]+) .* Sockets=([0-9]+) '
    if [[ ${2:-} =~ $layout ]]; then
        sockets=${BASH_REMATCH[3]}
        threads=$((BASH_REMATCH[2] / (BASH_REMATCH[1] * sockets)))
        threads=$(least $((threads > 0 ? threads : 1)) "${SLURM_THREADS_PER_CORE:-$cpus}")
    fi
    local count
    count=$(least $((cpus / ${SLURM_CPUS_PER_TASK:-1})) $((cpus / threads * ${SLURM_NTASKS_PER_CORE:-1})) \
        $((sockets * ${SLURM_NTASKS_PER_SOCKET:-$cpus})))
    echo "${SLURM_NTASKS_PER_NODE:-$((count > 0 ? count : 1))}"
}

# Sets $ranks to the tasks that the job asked for. One that named no number, as with --exclusive alone, fills its nodes.
count_ranks() {
    ranks=${SLURM_NTASKS:-}
    [ -z "$ranks" ] || return 0
    local cpus nodes counts=() IFS=$'\n'
    mapfile -t nodes < <(ask_slurm scontrol --oneliner show node "${SLURM_JOB_NODELIST:-}")
    for cpus in $(cpus_of_each_node); do
        counts+=("$(ranks_on_node "$cpus" "${nodes[${#counts[@]}]:-}")")
        ranks=$((ranks + counts[-1]))
    done
    IFS=,
    export SLURM_TASKS_PER_NODE="${counts[*]}" # by which mpiexec places the ranks
}

# For srun, whether it starts the ranks or mpiexec's daemons.
settle_job_steps() {
    export SLURM_EXPORT_ENV=ALL # it would inherit sbatch's --export, and drop what ./run has set
    unset SRUN_EXPORT_ENV
    export PATH # under --export=NONE, SLURM may leave only the shell's own default
    export SLURM_WAIT=${SLURM_WAIT:-30} # it would let the ranks wait for a dead one until the time limit
}

# srun does not inherit --cpus-per-task in SLURM 22.05, and must be told. But mpiexec runs srun too, for one daemon on
# each node. If that heard it, all of a node's ranks would share the CPUs of one task.
pass_cpus_per_task() { # LAUNCHER...
    local word
    unset SRUN_CPUS_PER_TASK
    for word in "$@"; do
        [[ ${word##*/} != srun || -z ${SLURM_CPUS_PER_TASK:-} ]] || export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK
    done
}
