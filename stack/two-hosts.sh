#!/usr/bin/env bash
# Runs an MPI program on two test hosts, "first" and "second": network namespaces joined by one cable, each with its
# own name, /dev/shm and TMPDIR. Open MPI takes them for two nodes, and talks TCP. Needs root and iproute2.
set -euo pipefail
self=$(readlink -f -- "$0")

usage() {
    cat >&2 <<USAGE
usage: ./run $0 [OPTION...] RANKS_PER_HOST COMMAND...
  --unshared FOLDER   the second host has an empty folder of its own there, such as for the compiler cache
  --crash-on FILE     every process of the second host is killed when this file appears
USAGE
    exit 2
}

on_host() { # HOST SHELL-COMMAND...
    exec ip netns exec "$1" unshare --uts --mount bash -c '
        hostname "$0" && mount -t tmpfs none /dev/shm && export TMPDIR=/dev/shm || exit
        [[ $0 = first || -z $1 ]] || mount -t tmpfs none "$1" || exit
        eval "${*:2}"' "$1" "${TWO_HOSTS_UNSHARED:-}" "${@:2}"
}

make_hosts() {
    local host number=0
    mkdir -p /run/netns
    mount -t tmpfs none /run/netns
    printf '127.0.0.1 localhost\n10.77.0.1 first\n10.77.0.2 second\n' >/run/netns/.hosts
    mount --bind /run/netns/.hosts /etc/hosts
    ip netns add first
    ip netns add second
    ip link add cable netns first type veth peer name cable netns second
    for host in first second; do
        ip -n $host address add "10.77.0.$((++number))/24" dev cable
        ip -n $host link set cable up
        ip -n $host link set lo up
    done
}

crash_second_host() { # FILE
    local processes
    until [ -e "$1" ]; do sleep 0.05; done
    while processes=$(ip netns pids second) && [ -n "$processes" ]; do
        kill -KILL $processes 2>/dev/null || true
    done
}

case ${1:-} in
--login) # Open MPI calls this in place of ssh. As there, the environment and the working directory are lost.
    cd /
    on_host "$2" "$(printf '%q ' exec env -i "HOME=$HOME" PATH=/usr/bin:/bin TMPDIR=/dev/shm bash -c "${*:3}")"
    ;;
--inside) shift ;;
*)
    [ -n "${VIRTUAL_ENV:-}" ] || usage
    [ "$(id -u)" = 0 ] || { echo "$0: only root can make network namespaces." >&2 && exit 2; }
    # In namespaces of their own, no process, name or mount of the hosts outlives this script, however it ends.
    exec unshare --net --mount --pid --fork --kill-child --mount-proc bash "$self" --inside "$@"
    ;;
esac

crash_on=
while [[ ${1:-} == -* && $# -ge 2 ]]; do
    case $1 in
    --unshared) TWO_HOSTS_UNSHARED=$(realpath -e -- "$2") && export TWO_HOSTS_UNSHARED || usage ;;
    --crash-on) crash_on=$2 ;;
    *) usage ;;
    esac
    shift 2
done
[[ $# -ge 2 && $1 =~ ^[1-9][0-9]*$ ]] || usage

PATH=$PATH:/usr/sbin:/sbin
make_hosts
[ -z "$crash_on" ] || crash_second_host "$crash_on" &

# Open MPI splits its agent's command at spaces, which the checkout's path may hold.
printf '#!/bin/bash\nexec bash %q --login "$@"\n' "$self" >/run/netns/.login
chmod +x /run/netns/.login
export OMPI_MCA_plm_rsh_agent=/run/netns/.login PRTE_MCA_plm_ssh_agent=/run/netns/.login # Open MPI 4 and 5
unset "${!SLURM_@}" # within a job, it would start its daemons with srun

launch=(mpiexec --host "first:$1,second:$1" -n $((2 * $1)) --bind-to none --mca mpi_yield_when_idle 1)
for name in VIRTUAL_ENV FIREDRAKE_CACHE_DIR "${!PYOP2_@}"; do
    [ -z "${!name:-}" ] || launch+=(-x "$name")
done
(on_host first "$(printf '%q ' exec "${launch[@]}" "${self%/*/*}/run" "${@:2}")")
