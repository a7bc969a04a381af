# Finds and activates the environment. Sourced, with $checkout set. Every ./run pays for this file, so keep it cheap.

firedrake_version=2026.10.0
state=.irgnm-hpc # the folder of stamps and logs in an environment that ./run made

say() { printf 'irgnm-hpc: %s\n' "$*" >&2; }
fail() { say "$@" && exit 1; }
checksum() { cksum | tr ' ' -; }

# Succeeds if Firedrake's files lie where the given Python usually looks. Asking Python itself would be slower.
firedrake_is_beside() {
    local prefix=${1%/bin/*} folder entry
    local -a folders
    IFS=: read -ra folders <<<"${PYTHONPATH:-}:"
    [ "$prefix" != /usr ] || folders+=(/usr/local/lib/python3*/dist-packages)
    for folder in "$prefix"/lib*/python3*/{site,dist}-packages "${folders[@]}"; do
        for entry in "$folder"/firedrake-[0-9]*-info "$folder"/firedrake/__init__.py; do
            [ ! -e "$entry" ] || return 0
        done
    done
    return 1
}

imports_firedrake() {
    (cd / && "$1" -c 'import importlib.util, sys; sys.exit(not importlib.util.find_spec("firedrake"))') &>/dev/null
}

# Sets $venv, and $host_python if Firedrake comes from the user's own installation.
choose_environment() {
    local cache python
    host_python=
    python=$(command -v python3 || true)
    if [[ -n ${VIRTUAL_ENV:-} && -d $VIRTUAL_ENV/$state ]]; then
        venv=$VIRTUAL_ENV # inside another ./run
        [ ! -e "$venv/$state/host" ] || host_python=$(<"$venv/$state/host")
        return
    fi
    cache=${XDG_CACHE_HOME:-}
    [[ $cache == /* ]] || cache=${HOME:-$(echo ~)}/.cache
    venv=$cache/irgnm-hpc/firedrake-$firedrake_version
    if [ -n "${IRGNM_PYTHON:-}" ]; then
        host_python=$(command -v "$IRGNM_PYTHON") || fail "IRGNM_PYTHON names no program: $IRGNM_PYTHON"
    elif [[ -z $python || $python == "$venv"/* ]]; then
        return
    elif firedrake_is_beside "$python" || { [ ! -e "$venv/$state/stack" ] && imports_firedrake "$python"; }; then
        host_python=$python
    else
        return 0
    fi
    [[ $host_python == /* ]] || host_python=$PWD/$host_python
    venv=$cache/irgnm-hpc/beside-$(checksum <<<"$host_python")
}

# One stamp for each list of dependencies, so that checkouts of different versions can share the environment.
dependency_stamp() {
    echo "$venv/$state/dependencies-$(cat "$checkout/setup.cfg" "$checkout/stack/constraints.txt" | checksum)"
}

is_ready() { [[ -e $venv/$state/stack && -x $venv/bin/python && -e $(dependency_stamp) ]]; }

prepend() { # VARIABLE FOLDERS
    [[ ${!1:-}: == "$2":* ]] || export "$1=$2${!1:+:${!1}}"
}

activate_environment() {
    export VIRTUAL_ENV=$venv
    prepend PATH "$checkout/stack/bin:$venv/bin"
    if [ -n "$host_python" ]; then
        # The user's own scripts, such as their pytest, start their Python, which must see our additions too.
        local additions=("$venv"/lib/python*/site-packages)
        prepend PYTHONPATH "$checkout/stack/site:$checkout:${additions[0]}"
    else
        prepend PYTHONPATH "$checkout/stack/site:$checkout"
        unset PYTHONHOME PETSC_DIR PETSC_ARCH SLEPC_DIR # these would point the stack at another Python or PETSc
    fi

    export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
    export OMP_THREAD_LIMIT=1 # CHOLMOD asks for four threads, and they double its time
    # Large work arrays come and go. With huge pages, and freed memory kept for reuse, large runs take an eighth less time.
    local heap=glibc.malloc
    export GLIBC_TUNABLES=${GLIBC_TUNABLES-$heap.hugetlb=1:$heap.mmap_threshold=33554432:$heap.trim_threshold=268435456}
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
    export OMPI_MCA_rmaps_base_oversubscribe=${OMPI_MCA_rmaps_base_oversubscribe-1}
    export PRTE_MCA_rmaps_default_mapping_policy=${PRTE_MCA_rmaps_default_mapping_policy-:oversubscribe} # Open MPI 5
}
