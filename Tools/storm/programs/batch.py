"""Programs that work through jobs.  Usage: batch.py NAME [ARGUMENT...]"""

import os
import subprocess
import sys
import time

from jobs import PARTS, job


def rest() -> None:
    print("<idle>")
    time.sleep(600)


def run_joblib(count: str) -> None:
    from joblib import Parallel, delayed

    with Parallel(n_jobs=2) as parallel:
        parallel(delayed(job)(number) for number in range(int(count)))
        rest()


def run_dask() -> None:
    import dask

    dask.compute(*map(dask.delayed(job), range(500)), num_workers=2)


def run_apscheduler(interval: str) -> None:
    from apscheduler.schedulers.blocking import BlockingScheduler

    scheduler = BlockingScheduler()
    scheduler.add_job(job, "interval", seconds=float(interval),
                      max_instances=3)
    scheduler.add_job(print, args=["<idle>"])
    scheduler.start()


def run_child(*command: str) -> None:
    subprocess.run([sys.executable, "-m", *command], check=True)


def run_click() -> None:
    """Its atomic file is published whatever the exception."""
    import click

    with click.open_file("result-atomic", "w", atomic=True) as file:
        print("<ready>")
        for _ in range(PARTS):
            file.write("x")
            time.sleep(60)


def run_kernel_client() -> None:
    from jupyter_client import BlockingKernelClient

    while not os.path.exists("kernel.json"):
        time.sleep(0.05)
    time.sleep(0.1)
    client = BlockingKernelClient(connection_file="kernel.json")
    client.load_connection_file()
    client.start_channels()
    client.execute("import jobs, os\nfor _ in range(500):\n"
                   " jobs.job(); os.write(2, b'<ready>')")
    time.sleep(600)


if __name__ == "__main__":
    globals()[f"run_{sys.argv[1]}"](*sys.argv[2:])
