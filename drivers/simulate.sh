#!/usr/bin/env bash
# Remakes the examples' data tables in place, keeping their sensors and sigma: ./run drivers/simulate.sh
set -euo pipefail
cd "$(dirname -- "$0")"

for name in poisson source robin elasticity sparse pumping tracer lame forecast; do
    irgnm-hpc simulate $name/case.toml --out $name/data.csv --seed 1
done

survey() { # TABLE SEED OPTION...
    irgnm-hpc simulate electrodes/survey.toml --out "$1" --seed "${@:2}"
    # One survey's sigma is not that of the difference, so drop its column.
    cut -d, -f1-6 "$1" >"$1.cut" && mv "$1.cut" "$1"
}
topsoil="log(0.02) + 0.15 * sin(1.3 * x) * exp(2 * y)"
plume="1.5 * exp(-((x - 13)^2 / 9 + (y + 3)^2 / 2))"
survey electrodes/before.csv 1
survey electrodes/after.csv 2 --set "truth.parameter=$topsoil + $plume"
