#!/usr/bin/env bash
# The steps of ./run's set-up, one at a time, as for the stages of an image. Each is safe to run again.
set -euo pipefail
checkout=$(CDPATH='' cd -P -- "$(dirname -- "$0")/.." && pwd)
source "$checkout/stack/environment.sh"
source "$checkout/stack/steps.sh"

usage() {
    cat >&2 <<USAGE
usage: $0 list GROUP...                print the Debian packages of the groups run, build and ci
       $0 system GROUP...              install those of them that are missing
       $0 firedrake VENV               build PETSc, SLEPc and Firedrake in VENV; needs the groups run and build
       $0 firedrake VENV PACKAGE       stop after petsc, petsc4py, slepc, slepc4py or h5py
       $0 dependencies VENV [EXTRA...] install what setup.cfg requires, with the extras test and dev if named
USAGE
    exit 2
}

[ $# -ge 2 ] || usage
stack=source host_python=
venv=$(realpath -m -s -- "$2")
case $1 in
list)
    debian_packages "${@:2}"
    ;;
system)
    log=$(mktemp)
    install_system_packages "${@:2}"
    rm "$log"
    ;;
firedrake)
    [[ ${3:-petsc} =~ ^(petsc|petsc4py|slepc|slepc4py|h5py)$ ]] || usage
    require_debian_12
    require_plain_path
    lock
    build_firedrake "${3:-}"
    ;;
dependencies)
    [ -x "$venv/bin/python" ] || fail "$venv is no virtual environment. Run '$0 firedrake $venv' first."
    lock
    install_dependencies "${@:3}"
    ;;
*)
    usage
    ;;
esac
