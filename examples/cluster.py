"""Analyse an archive on worker processes: on this machine, or as Slurm jobs."""

import argparse

import dask.array as da
import xarray as xr
from distributed import Client, LocalCluster

import xautocorr


def start(options):
    if options.slurm is None:
        return LocalCluster(
            n_workers=options.workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
        )
    from dask_jobqueue import SLURMCluster

    return SLURMCluster(
        n_workers=options.workers,
        queue=options.slurm,
        cores=4,
        processes=1,
        memory="4GB",
        walltime="00:30:00",
        interface=options.interface,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("archive", nargs="?", help="zarr; by default, generated noise")
    parser.add_argument("--dim", default="step")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--slurm", metavar="PARTITION", help="submit workers there")
    parser.add_argument("--interface", help="the network to the nodes, such as ib0")
    options = parser.parse_args()

    if options.archive:
        run = xr.open_zarr(
            options.archive, consolidated=False, create_default_indexes=False
        )
    else:
        noise = da.random.default_rng(0).random((4, 2**25), chunks=(1, 2**22))
        run = xr.Dataset({"noise": (("replica", options.dim), noise)})
    result = run.autocorr.summary(options.dim)
    with start(options) as cluster, Client(cluster):
        print(xautocorr.to_table(result).to_csv(index=False), end="")


if __name__ == "__main__":
    main()
