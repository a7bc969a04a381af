#!/usr/bin/env bash
# Builds the Dockerfile with buildah on a debootstrap base, then runs the 'docker run' of the manual in the image.
# Needs root, but no container engine and no image registry. See docs/containers.md.
set -euo pipefail
checkout=$(CDPATH='' cd -P -- "$(dirname -- "$0")/.." && pwd)
source "$checkout/stack/environment.sh"

if [[ $# -gt 1 || ${1:-} == -* ]]; then
    echo "usage: $0 [FOLDER]    FOLDER keeps the layers and the results; by default /var/tmp/irgnm-hpc-image" >&2
    exit 2
fi
folder=$(realpath -m -- "${1:-/var/tmp/irgnm-hpc-image}")
[[ $folder != *[:,]* ]] || fail "buildah cannot mount a folder with ':' or ',' in its name: $folder"
[ "$(id -u)" = 0 ] || fail "debootstrap and buildah's chroot need root."
for tool in buildah debootstrap; do
    command -v $tool >/dev/null || fail "$tool is missing: apt-get install buildah debootstrap"
done
base=localhost/irgnm-hpc-base image=localhost/irgnm-hpc

buildah() {
    command buildah --root "$folder/storage" --runroot "$folder/state" --storage-driver "${STORAGE_DRIVER:-overlay}" "$@"
}

make_base() {
    local container
    rm -rf --one-file-system "$folder/base"
    debootstrap --variant=minbase bookworm "$folder/base" ${DEBIAN_MIRROR:+"$DEBIAN_MIRROR"}
    rm -f "$folder"/base/var/cache/apt/archives/*.deb
    container=$(buildah from scratch)
    buildah add --quiet "$container" "$folder/base" /
    buildah commit --quiet --rm "$container" $base
    rm -rf --one-file-system "$folder/base"
}

# How this machine reaches its package indexes. Settings that name its own files would mean nothing in the image.
write_network_settings() {
    local certificates=${PIP_CERT:-${SSL_CERT_FILE:-/dev/null}}
    cp -- "$certificates" "$secrets/certificates"
    { apt-config dump 2>/dev/null | grep -E '^Acquire::(Check-|https?::Proxy)' || true; } >"$secrets/apt.conf"
    python3 -m pip config list 2>/dev/null | tac | awk -F= '
        BEGIN { print "[global]" }
        { name = $1; sub(/^[^.]*\./, "", name); value = substr($0, length($1) + 3); sub(/.$/, "", value) }
        name ~ /^(index-url|trusted-host|proxy|retries|default-timeout)$/ && (!(name in chosen) || /^:env:/) {
            chosen[name] = value
        }
        END { for (name in chosen) print name " = " chosen[name] }' >"$secrets/pip.conf" || true
}

mkdir -p "$folder"
secrets=$(mktemp -d)
trap 'rm -rf "$secrets"' EXIT
buildah inspect --type image $base &>/dev/null || make_base
write_network_settings
buildah bud --isolation chroot --pull-never --layers --force-rm --build-arg BASE=$base --tag $image \
    --secret "id=apt.conf,src=$secrets/apt.conf" --secret "id=pip.conf,src=$secrets/pip.conf" \
    --secret "id=certificates,src=$secrets/certificates" "$checkout"

container=$(buildah from --pull-never $image)
trap 'rm -rf "$secrets"; buildah rm "$container" >/dev/null' EXIT
inside() { buildah run --isolation chroot "$container" -- "$@"; }
[ "$(inside id -u)" != 0 ] || fail "The image runs as root."
[ -z "$(inside sh -c 'find /run/secrets -type f -size +0 2>/dev/null; pip config list')" ] ||
    fail "The build's network settings are left in the image."

# 'docker run OPTION... irgnm-hpc COMMAND...' with buildah, in a new container.
docker() {
    local creating=() running=() container status=0
    shift
    while [ "$1" != irgnm-hpc ]; do
        case $1 in
        --rm) shift ;;
        --shm-size) creating+=("$1" "$2") && shift 2 ;;
        --user | --env | --volume) running+=("$1" "$2") && shift 2 ;;
        *) fail "$0 cannot pass the manual's $1 to buildah." ;;
        esac
    done
    container=$(buildah from --pull-never "${creating[@]}" $image)
    buildah run --isolation chroot "${running[@]}" "$container" -- "${@:2}" || status=$?
    buildah rm "$container" >/dev/null
    return "$status"
}

documented=$(sed -n '/^    docker run /,/[^\\]$/p' "$checkout/docs/containers.md")
rm -rf "$folder/results"
for user in 0 1000 4321; do # root, the image's own, and one that the image does not know
    results=$folder/results/$user
    install -d -o $user -g $user "$results"
    (cd "$results" && id() { echo $user; } && eval "$documented") || fail "The manual's command failed for user $user."
    for file in summary.json checkpoint.h5 report.html; do
        [ -s "$results/example/$file" ] || fail "The example left no $file on the mounted folder."
        [ "$(stat -c %u "$results/example/$file")" = $user ] || fail "$file does not belong to user $user."
    done
    inside python -c '
import json, sys
summary = json.load(sys.stdin)
print({key: summary[key] for key in ("status", "ranks", "newton_steps", "state_dofs", "relative_error")})
sys.exit((summary["status"], summary["ranks"]) != ("converged", 2))' <"$results/example/summary.json" ||
        fail "The example did not converge on two ranks."
done
say "The image $image has solved the example on two ranks, for three users. The results are in $folder/results"
