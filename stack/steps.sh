# The steps that make the environment. Sourced after environment.sh, with $checkout, $venv, $stack and $host_python set.
# Each step may be interrupted and run again. None reads standard input or writes to standard output.

source "$checkout/stack/progress.sh"

debian_packages() { # GROUP...
    local group
    for group in "$@"; do
        awk -v group="$group" '$1 == group { found = 1; for (i = 2; i <= NF; i++) print $i } END { exit !found }' \
            "$checkout/stack/debian-packages.txt" || fail "No such group of packages: $group. Use run, build or ci."
    done
}

is_debian_12() {
    local release=${IRGNM_OS_RELEASE:-/etc/os-release}
    [ -r "$release" ] && (source "$release" && [ "${ID:-} ${VERSION_ID:-}" = "debian 12" ])
}

require_debian_12() {
    is_debian_12 || fail "No Firedrake is active, and the stack can be compiled on Debian 12 only.
On Linux on x86-64, put micromamba, mamba or conda on PATH and run this command again.
Or install Firedrake $firedrake_version with SLEPc (https://www.firedrakeproject.org/install.html), then either
activate its environment or set IRGNM_PYTHON to its Python, and run this command again. See docs/install.md."
}

install_system_packages() { # GROUP...
    local wanted installed package missing=() as_root=(env)
    require_debian_12
    wanted=$(debian_packages "$@") || exit
    installed=$(dpkg-query -W -f '${db:Status-Status} ${Package}\n' | sed -n 's/^installed //p')
    for package in $wanted; do
        grep -qxF -- "$package" <<<"$installed" || missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0

    if [ "$(id -u)" != 0 ]; then
        say "Installing ${#missing[@]} Debian packages needs root; trying sudo."
        { command -v sudo >/dev/null && sudo true; } || fail "Debian packages are missing. Ask an administrator to run
    apt-get install --no-install-recommends ${missing[*]}
and then run this command again."
        as_root=(sudo env)
    fi
    as_root+=(DEBIAN_FRONTEND=noninteractive)
    say "Installing ${#missing[@]} Debian packages (a minute or two)"
    # In the foreground, where sudo can ask again. dpkg goes first to complete an interrupted installation.
    {
        "${as_root[@]}" dpkg --configure -a || true
        "${as_root[@]}" apt-get update || true # one unreachable source need not stop us
        "${as_root[@]}" apt-get install -y --no-install-recommends -o DPkg::Lock::Timeout=600 "${missing[@]}"
    } </dev/null >>"$log" 2>&1 || step_failed "Installing Debian packages"
}

# pip writes INSTALLER after a package's files. Without it the package is half there, yet pip would count it.
forget_half_installed() {
    local record
    for record in "$venv"/lib/python*/site-packages/*.dist-info; do
        [ -e "$record/INSTALLER" ] || rm -rf "$record"
    done
}

has() { compgen -G "$venv/lib/python*/site-packages/$1-*.dist-info" >/dev/null; }

# Only as a step, whose subshell keeps these changes to itself.
pip_install() {
    export PATH=$venv/bin:$PATH OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 PIP_USER=0
    if [ -z "$host_python" ]; then
        unset PYTHONPATH PYTHONHOME PETSC_DIR PETSC_ARCH SLEPC_DIR
        set -- --constraint "$checkout/stack/constraints.txt" "$@"
    fi
    "$venv/bin/python" -m pip install --disable-pip-version-check --progress-bar off "$@"
}

compile() { # PACKAGE DURATION [PIP OPTION...]
    # No wheel cache: a wheel from an earlier build may be linked against other libraries.
    has "$1" || step "Compiling $1 ($2)" pip_install --verbose --no-cache-dir "${@:3}" "$1"
    [ "$1" != "${last_package:-}" ] || exit 0
}

create_venv() {
    local python
    for python in python3 /usr/bin/python3; do
        # The pinned versions are those for Debian 12's Python.
        "$python" -c 'import ensurepip, sys; sys.exit(sys.version_info[:2] != (3, 11))' && break
    done
    rm -f "$venv"/bin/python*
    "$python" -m venv "$venv"
}

petsc_options() {
    local lib cores
    lib=/usr/lib/$(gcc -dumpmachine)
    cores=$(env -u OMP_NUM_THREADS -u OMP_THREAD_LIMIT nproc) # nproc obeys both
    libraries() { local IFS=, && set -- "${@/#/$lib/lib}" && echo "[${*/%/.so}]"; }
    cat <<OPTIONS
--COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2 --with-make-np=$cores --with-make-load=$((2 * cores))
--with-fortran-bindings=0 --with-x=0 --with-cuda=0 --with-zlib --with-blaslapack-lib=-lopenblas
--with-hdf5-include=/usr/include/hdf5/openmpi --with-hdf5-lib=$(libraries hdf5_openmpi_hl hdf5_openmpi)
--with-scalapack-lib=$lib/libscalapack-openmpi.so
--with-mumps-include=/usr/include --with-mumps-lib=$(libraries {{d,s,c,z}mumps,mumps_common,pord}_ptscotch)
--with-ptscotch-include=/usr/include/scotch
--with-ptscotch-lib=$(libraries ptesmumps ptscotchparmetisv3 ptscotch ptscotcherr esmumps scotch scotcherr)
--with-metis-include=/usr/include --with-metis-lib=$lib/libmetis.so
--with-suitesparse-include=/usr/include/suitesparse
--with-suitesparse-lib=$(libraries spqr umfpack klu cholmod btf ccolamd colamd camd amd suitesparseconfig)
OPTIONS
}

require_plain_path() {
    [[ $venv != *[[:space:]]* ]] ||
        fail "PETSc cannot be built in '$venv', which has a space in it. Set XDG_CACHE_HOME to another folder."
}

build_firedrake() { # [LAST PACKAGE]
    local last_package=${1:-}
    forget_half_installed
    { [ -x "$venv/bin/python" ] && has pip; } || step "Creating the virtual environment" create_venv
    step "Installing build tools" pip_install pip setuptools wheel cython numpy pkgconfig pybind11 mpi4py
    PETSC_CONFIGURE_OPTIONS=$(petsc_options) compile petsc "1 of 6, about 7 minutes" --no-build-isolation
    CFLAGS=-O1 compile petsc4py "2 of 6, about 3 minutes" --no-build-isolation
    compile slepc "3 of 6, about a minute" --no-build-isolation
    CFLAGS=-O1 compile slepc4py "4 of 6, about a minute" --no-build-isolation
    CC=mpicc CFLAGS=-O1 HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi \
        compile h5py "5 of 6, about 3 minutes" --no-binary h5py
    # What needs a build back end of its own goes first: Firedrake is built without isolation.
    step "Installing Firedrake's dependencies (about a minute)" \
        pip_install petsctools firedrake-rtree libsupermesh rtree loopy islpy
    compile firedrake "6 of 6, about 2 minutes" --no-build-isolation
    touch "$venv/$state/stack"
}

# A small environment that sees the user's packages. Theirs may be read-only, and is not ours to change.
link_to_host() {
    imports_firedrake "$host_python" || fail "$host_python cannot import firedrake. See docs/install.md."
    step "Using the Firedrake of $host_python" "$host_python" "$checkout/stack/overlay.py" "$venv"
    printf %s "$host_python" >"$venv/$state/host"
    touch "$venv/$state/stack"
}

installed_versions() { (cd "$venv"/lib/python3.??/site-packages && printf '%s\n' *.dist-info); }

install_dependencies() { # [EXTRA...]
    local before requirements=$venv/$state/requirements.txt isolation=
    [ "$stack" = host ] || set -- cholmod "$@" # only our own stacks are sure to have what this extra needs
    [ "$stack" != source ] || isolation=--no-build-isolation
    forget_half_installed
    "$venv/bin/python" "$checkout/stack/requirements.py" "$@" >"$requirements" </dev/null || exit
    before=$(installed_versions)
    step "Installing the Python packages of setup.cfg" pip_install $isolation --requirement "$requirements"
    # If a version was replaced, other checkouts must look again.
    if grep -qvxF "$(installed_versions)" <<<"$before"; then
        rm -f "$venv/$state"/dependencies-*
    fi
}

# Held until unlock, and by the steps' processes: one that outlives a killed build still keeps the next one out.
lock() {
    { mkdir -p "$venv/$state" && : >>"$venv.lock"; } 2>/dev/null ||
        fail "Cannot write to $venv. Set XDG_CACHE_HOME to a folder that you can write to."
    log=$venv/$state/build.log
    exec 9>>"$venv.lock"
    lock_descriptor_9 LOCK_NB && return
    say "Another process is setting up $venv; waiting for it. Its log is $log"
    lock_descriptor_9 LOCK_EX || fail "Cannot lock $venv.lock. Set XDG_CACHE_HOME to a file system with locks."
}

lock_descriptor_9() { # LOCK_NB or LOCK_EX
    if ! command -v flock >/dev/null; then # macOS
        "${host_python:-python3}" -c "import fcntl; fcntl.flock(9, fcntl.LOCK_EX | fcntl.$1)" 2>/dev/null
    elif [ "$1" = LOCK_NB ]; then
        flock --nonblock 9
    else
        flock 9
    fi
}

unlock() { exec 9>&-; }

announce_build() { # DURATION
    say "Building Firedrake $firedrake_version in $venv, once for all checkouts. This takes about $1 on two cores."
    say "You may interrupt it: finished steps are kept. The compilers' output goes to $log"
}

prepare_environment() {
    local stamp
    [ "$stack" != conda ] || source "$checkout/stack/conda.sh"
    if [[ $stack != host && ! -e $venv/$state/stack ]]; then
        if [ "$stack" = conda ]; then require_conda; else require_debian_12; fi
        require_plain_path
    fi
    lock
    stamp=$(dependency_stamp)
    if [[ -e $venv/$state/stack && -x $venv/bin/python ]]; then # perhaps by the process that we waited for
        if [[ $stack = source && ! -e $stamp ]] && is_debian_12; then
            (install_system_packages run) || say "Going on without them. What needs them will fail."
        fi
    elif [ "$stack" = host ]; then
        link_to_host
    elif [ "$stack" = conda ]; then
        announce_build "3 minutes"
        build_on_conda
    else
        announce_build "20 minutes"
        install_system_packages run build
        build_firedrake
    fi
    if [ ! -e "$stamp" ]; then
        install_dependencies test dev
        touch "$stamp"
        say "Ready."
    fi
    unlock
}
