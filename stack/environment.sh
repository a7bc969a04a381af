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

# Prints the path of micromamba, mamba or conda. Where they are only shell functions, a variable names the program.
package_manager() {
    local program
    for program in micromamba mamba "${MAMBA_EXE:-}" conda "${CONDA_EXE:-}"; do
        type -P -- "$program" && return
    done
    return 1
}

conda_forge_has_packages() { [[ $OSTYPE == linux-gnu* && $HOSTTYPE == x86_64 ]]; }

# Sets $stack to the one that is built. A compute node may have that and no package manager.
choose_stack() { # FOLDER
    if [ "${OMPI_LIBDIR_LOC:-}" -ef "$1/conda-forge-$firedrake_version/lib" ]; then
        stack=conda # whose mpiexec started this rank, perhaps by ssh and without IRGNM_STACK
    elif [ -e "$1/firedrake-$firedrake_version/$state/stack" ]; then
        stack=source
    elif [ -e "$1/conda-forge-$firedrake_version/$state/conda" ]; then
        stack=conda
    elif conda_forge_has_packages && package_manager >/dev/null; then
        stack=conda
    else
        stack=source
    fi
}

# Sets $venv, and $stack to conda, source or host. For host, the user's own Firedrake, it sets $host_python too.
choose_environment() {
    local cache python
    host_python=
    [[ ${IRGNM_STACK:-} =~ ^(conda|source)?$ ]] || fail "IRGNM_STACK must be conda or source, not '$IRGNM_STACK'."
    python=$(command -v python3 || true)
    if [[ -n ${VIRTUAL_ENV:-} && -d $VIRTUAL_ENV/$state ]]; then # inside another ./run
        venv=$VIRTUAL_ENV stack=source
        [ ! -e "$venv/$state/conda" ] || stack=conda
        [ ! -e "$venv/$state/host" ] || host_python=$(<"$venv/$state/host") stack=host
        [[ $stack != host && ${IRGNM_STACK:-$stack} != "$stack" ]] || return 0
    fi
    cache=${XDG_CACHE_HOME:-}
    [[ $cache == /* ]] || cache=${HOME:-$(echo ~)}/.cache
    stack=${IRGNM_STACK:-}
    [ -n "$stack" ] || choose_stack "$cache/irgnm-hpc"
    venv=$cache/irgnm-hpc/firedrake-$firedrake_version
    [ "$stack" = source ] || venv=$cache/irgnm-hpc/conda-forge-$firedrake_version
    if [ -n "${IRGNM_PYTHON:-}" ]; then
        host_python=$(command -v "$IRGNM_PYTHON") || fail "IRGNM_PYTHON names no program: $IRGNM_PYTHON"
    elif [[ -n ${IRGNM_STACK:-} || -z $python || $python == "$venv"/* ]]; then
        return
    elif firedrake_is_beside "$python" || { [ ! -e "$venv/$state/stack" ] && imports_firedrake "$python"; }; then
        host_python=$python
    else
        return 0
    fi
    [[ $host_python == /* ]] || host_python=$PWD/$host_python
    venv=$cache/irgnm-hpc/beside-$(checksum <<<"$host_python") stack=host
}

# One stamp for each list of dependencies, so that checkouts of different versions can share the environment.
dependency_stamp() {
    echo "$venv/$state/dependencies-$(cat "$checkout"/{setup.cfg,stack/{constraints,debian-packages}.txt} | checksum)"
}

is_ready() { [[ -e $venv/$state/stack && -x $venv/bin/python && -e $(dependency_stamp) ]]; }

prepend() { # VARIABLE FOLDERS
    [[ ${!1:-}: == "$2":* ]] || export "$1=$2${!1:+:${!1}}"
}

use_conda_compilers() {
    export OMPI_CC=gcc OMPI_CXX=g++ OMPI_FC=gfortran # PyOP2 does not know them by their long names, and omits -shared
    unset OPAL_PREFIX PMIX_PREFIX PRTE_PREFIX        # these would point the wrappers at a loaded module's MPI
}

activate_environment() {
    export VIRTUAL_ENV=$venv
    if [ "$stack" = conda ]; then
        prepend PATH "$checkout/stack/bin:$venv/bin:$checkout/stack/conda-bin:$venv/conda/bin"
        use_conda_compilers
        export UCX_DEBUG_SIGNO=${UCX_DEBUG_SIGNO-0} # UCX would take SIGHUP for a call to log more
    else
        prepend PATH "$checkout/stack/bin:$venv/bin"
    fi
    if [ -n "$host_python" ]; then
        # The user's own scripts, such as their pytest, start their Python, which must see our additions too.
        local additions=("$venv"/lib/python*/site-packages)
        prepend PYTHONPATH "$checkout/stack/site:$checkout:${additions[0]}"
    else
        prepend PYTHONPATH "$checkout/stack/site:$checkout"
        unset PYTHONHOME PETSC_DIR PETSC_ARCH SLEPC_DIR # these would point the stack at another Python or PETSc
        unset PYTHONDONTWRITEBYTECODE                   # or every start would translate this checkout anew
    fi

    export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
    export OMP_THREAD_LIMIT=1 # CHOLMOD asks for four threads, and they double its time
    export SCOTCH_PTHREAD_NUMBER=1 # with more, PT-Scotch cuts a mesh differently in every run
    # Large work arrays come and go. With huge pages, and freed memory kept for reuse, large runs take an eighth less time.
    local heap=glibc.malloc
    export GLIBC_TUNABLES=${GLIBC_TUNABLES-$heap.hugetlb=1:$heap.mmap_threshold=33554432:$heap.trim_threshold=268435456}
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
    export OMPI_MCA_rmaps_base_oversubscribe=${OMPI_MCA_rmaps_base_oversubscribe-1}
    export PRTE_MCA_rmaps_default_mapping_policy=${PRTE_MCA_rmaps_default_mapping_policy-:oversubscribe} # Open MPI 5
}
