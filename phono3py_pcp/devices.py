"""The torch device that a name stands for. Importing this module does not import torch."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from phono3py_pcp.errors import PCPError

if TYPE_CHECKING:
    import torch

# The torch kernels on the processor, where plain "cpu" takes the numba kernels.
TORCH_ON_CPU = "torch-cpu"
_THREAD_VARIABLES = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "RAYON_NUM_THREADS")


def uses_torch_kernels(name: str | None) -> bool:
    """Tell whether the rates are computed by the torch kernels."""
    return name not in (None, "cpu")


def torch_device(name: str | None) -> torch.device:
    """Return the named device, or for None a GPU if there is one."""
    import torch

    accelerator = torch.accelerator.current_accelerator(check_available=True)
    if name is None:
        return accelerator or torch.device("cpu")
    try:
        device = torch.device("cpu" if name == TORCH_ON_CPU else name)
    except (RuntimeError, TypeError) as error:
        raise PCPError(
            f"{name!r} is no device. Try cpu, cuda, cuda:1, mps or {TORCH_ON_CPU}."
        ) from error
    count = (
        torch.accelerator.device_count() if accelerator and accelerator.type == device.type else 0
    )
    if device.type != "cpu" and (device.index or 0) >= count:
        raise PCPError(
            f"The device {name} is not available: torch {torch.__version__} finds {count} of "
            "that kind. Use --pcp-device cpu, or install a build of torch for this device."
        )
    return device


def requested_threads() -> int | None:
    """Return the number of threads that the environment asks for, if it does."""
    for variable in _THREAD_VARIABLES:
        value = os.environ.get(variable, "").split(",")[0].strip()
        if value.isdecimal() and int(value) > 0:
            return int(value)
    return None


def usable_cores() -> int:
    """Return the number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
