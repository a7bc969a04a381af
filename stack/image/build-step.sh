#!/usr/bin/env bash
# build-stack.sh inside an image's build, with the network settings that were mounted as secrets, if any.
set -euo pipefail
secrets=/run/secrets
[ ! -s $secrets/pip.conf ] || export PIP_CONFIG_FILE=$secrets/pip.conf
[ ! -s $secrets/apt.conf ] || export APT_CONFIG=$secrets/apt.conf
if [ -s $secrets/certificates ]; then
    export {PIP_CERT,SSL_CERT_FILE,REQUESTS_CA_BUNDLE,CURL_CA_BUNDLE}=$secrets/certificates
fi
export PIP_NO_CACHE_DIR=1
"$(dirname -- "$0")/../build-stack.sh" "$@"
# The logs name the indexes that were used.
rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb /opt/firedrake/.irgnm-hpc/build.log
