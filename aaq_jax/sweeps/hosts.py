"""The machines of a sweep: its devices, their memory, and the other hosts."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future

import jax
import numpy as np
from jax.experimental import multihost_utils

from aaq_jax.support.checks import InputError
from aaq_jax.support.devices import host_device
from aaq_jax.support.display import tell
from aaq_jax.support.resources import machine_memory
from aaq_jax.support.types import Device
from aaq_jax.support.waiting import wait_for

_MESSAGE_BYTES = 1024


class _OtherHostError(InputError):
    """The sweep has failed on another host, which has told all of them."""


def backends() -> list[str]:
    """Those at hand, as JAX names them. An accelerator comes first."""
    devices = jax.local_devices()[0], host_device()
    return list(dict.fromkeys(backend_of(device) for device in devices if device is not None))


def backend_of(device: Device) -> str:
    return device.platform


def devices_of(backend: str) -> list[Device]:
    return jax.local_devices(backend=backend)


def worker_devices(backend: str, workers: int | None) -> list[Device]:
    """The device of each worker thread. Threads that share a CPU device use a core each."""
    devices = devices_of(backend)
    if workers is None:
        workers = max(cores(), len(devices)) if backend == "cpu" else len(devices)
    return [devices[worker % len(devices)] for worker in range(workers)]


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def default_budget(devices: Iterable[Device] = (), host_bytes: float | None = None) -> float:
    """Half of the machine's memory, or `host_bytes`; but at most 80% of the accelerators'."""
    limits = [(device.memory_stats() or {}).get("bytes_limit", np.inf) for device in set(devices)]
    on_devices = 0.8 * min(limits) * len(limits) if limits else np.inf
    return min(machine_memory() / 2 if host_bytes is None else host_bytes, on_devices)


def own_share(runs: int) -> range:
    """The runs that this host makes."""
    index, hosts = jax.process_index(), jax.process_count()
    return range(runs * index // hosts, runs * (index + 1) // hosts)


def gather(array: np.ndarray) -> np.ndarray:
    """Every host's copy of an array, [host, …], bit for bit: JAX would round float64 on the way."""
    if jax.process_count() == 1:
        return array[None]
    _meet()
    return _exchange(array)


def _exchange(array: np.ndarray) -> np.ndarray:
    gathered = multihost_utils.process_allgather(np.ascontiguousarray(array).view(np.uint8))
    return np.array(gathered).view(array.dtype)


def merge(array: np.ndarray) -> np.ndarray:
    """The whole of an array in which each host has filled its own runs and left zeros elsewhere."""
    return array if jax.process_count() == 1 else gather(array).sum(axis=0, dtype=array.dtype)


def check_alike(request: Callable[[], str]) -> None:
    """`request` gives a digest of what this host was asked to do."""
    if jax.process_count() > 1:
        digests = gather(np.frombuffer(request().encode(), np.uint8))
        if (differs := (digests != digests[0]).any(axis=1)).any():
            raise InputError(
                f"host {differs.argmax()} was asked for another sweep than host 0, or has other "
                "settings of JAX; run the same call on each"
            )


@contextlib.contextmanager
def together() -> Iterator[None]:
    """No host leaves this block before the others, and a failure on one is raised on all."""
    if jax.process_count() == 1:
        yield
        return
    try:
        yield
    except _OtherHostError:
        raise
    except Exception as error:
        tell(f"aaq: this host has failed, and waits to tell the others: {error}")
        with contextlib.suppress(Exception):
            _meet(str(error) or repr(error))
        raise
    _meet()


def _meet(failure: str = "") -> None:
    """Wait for every host, and raise any failure that one brings."""
    _wait_for_hosts()
    message = failure.encode(errors="replace")[:_MESSAGE_BYTES].ljust(_MESSAGE_BYTES, b"\0")
    for host, told in enumerate(_exchange(np.frombuffer(message, np.uint8))):
        if told.any():
            cause = told.tobytes().rstrip(b"\0").decode(errors="ignore")
            raise _OtherHostError(f"the sweep failed on host {host}: {cause}")


def _wait_for_hosts() -> None:
    """For as long as they live. A collective gives up: the first after 30 s, a later one after
    30 minutes. `live_devices` is JAX's one public barrier with no time limit."""
    devices, waited = jax.devices(), Future[int]()

    def wait() -> None:
        try:
            live = multihost_utils.live_devices(devices)
            # In JAX 0.7 it is a function, and later a context manager.
            with contextlib.nullcontext(live) if isinstance(live, list) else live as alive:
                count = len(alive)
            waited.set_result(count)
        except Exception as error:
            waited.set_exception(error)

    threading.Thread(target=wait, daemon=True).start()  # so that Ctrl-C still works here
    wait_for([waited])
    if waited.result() < len(devices):
        raise _OtherHostError("a host of the sweep has died; the same call resumes from its folder")
