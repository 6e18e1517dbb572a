"""The machines of a sweep: its devices, their memory, and the other hosts."""

import os

import jax
import numpy as np
from jax.experimental import multihost_utils

from aaq_jax.support.resources import machine_memory
from aaq_jax.support.types import Device


def worker_devices(workers: int | None) -> list[Device]:
    """The device of each worker thread. Threads that share a CPU device use a core each."""
    devices = jax.local_devices()
    if workers is None:
        workers = max(_cores(), len(devices)) if platform() == "cpu" else len(devices)
    return [devices[worker % len(devices)] for worker in range(workers)]


def platform() -> str:
    return jax.local_devices()[0].platform


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def default_budget() -> float:
    """Bytes: half of the machine's memory, or 80% of the device's if that is less."""
    device_limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", np.inf)
    return min(machine_memory() / 2, 0.8 * device_limit)


def own_share(runs: int) -> range:
    """The runs that this host makes."""
    index, hosts = jax.process_index(), jax.process_count()
    return range(runs * index // hosts, runs * (index + 1) // hosts)


def gather(array: np.ndarray) -> np.ndarray:
    """Every host's copy of an array, [host, …], bit for bit: JAX would round float64 on the way."""
    if jax.process_count() == 1:
        return array[None]
    gathered = multihost_utils.process_allgather(np.ascontiguousarray(array).view(np.uint8))
    return np.array(gathered).view(array.dtype)


def merge(array: np.ndarray) -> np.ndarray:
    """The whole of an array in which each host has filled its own runs and left zeros elsewhere."""
    return array if jax.process_count() == 1 else gather(array).sum(axis=0, dtype=array.dtype)
