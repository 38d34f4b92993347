#!/bin/sh
# Debian's packages for the test cluster, unless their programs are there already.
set -eu
if [ "$(id -u)" != 0 ]; then
    echo "The test cluster needs root, to make its namespaces: sudo make test-cluster" >&2
    exit 1
fi
for program in slurmctld slurmd sbatch munged ip mpirun; do
    if ! command -v "$program" >/dev/null; then
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive exec apt-get install -qq --no-install-recommends \
            slurmctld slurmd slurm-client munge iproute2 openmpi-bin >/dev/null
    fi
done
