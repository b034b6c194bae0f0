"""Choosing a library and a device by name."""

import importlib
import re
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import numpy as np

from cpbackend.backend.host import host_array, lost_in_rounding
from cpbackend.backend.types import Array, Device, DType

BACKENDS = ("numpy", "jax", "cupy", "torch")

_INSTALL = {
    "jax": 'Install cpbackend with the extra "jax", or run: pip install jax',
    "cupy": (
        'Install cpbackend with the extra "cuda12" or "cuda13", to match your NVIDIA driver, or '
        'run: pip install "cupy-cuda12x[ctk]" (cuda13x for CUDA 13)'
    ),
    "torch": 'Install cpbackend with the extra "torch", or run: pip install torch',
}
_FOR_A_GPU = {
    "numpy": ' For a GPU pass backend="cupy", "jax" or "torch".',
    "jax": ' For an NVIDIA GPU run: pip install "jax[cuda13]"',
    "torch": " This build of PyTorch has no CUDA, or finds no driver.",
}
_ENABLE_X64 = "Set JAX_ENABLE_X64=1 in the environment"


class BackendUnavailableError(ValueError):
    """The backend or device asked for is not installed or not present."""


def available_backends() -> tuple[str, ...]:
    """The backends that are usable here. This imports those that are installed.

    Returns
    -------
    tuple of str
        Names for the ``backend`` of `asarray`.

    Examples
    --------
    >>> import cpbackend as cpb
    >>> cpb.available_backends()[0]
    'numpy'
    """
    return tuple(name for name in BACKENDS if why_unavailable(name) is None)


def why_unavailable(backend: str) -> str | None:
    """What keeps a backend from being used and how to mend it, or None if it is usable."""
    try:
        _library(backend)
    except BackendUnavailableError as error:
        return str(error)
    return None


def device_names(backend: str) -> tuple[str, ...]:
    """The devices of a usable backend, as `asarray` takes them."""
    library = _library(backend)
    if backend == "jax":
        return tuple(f"{device.platform}:{device.id}" for device in _jax_devices(library))
    if backend == "cupy":
        return tuple(f"gpu:{index}" for index in range(library.cuda.runtime.getDeviceCount()))
    if backend == "torch":
        return (*(f"gpu:{index}" for index in range(library.cuda.device_count())), "cpu")
    return ("cpu",)


def _jax_devices(jax: Any) -> list[Device]:
    devices = list(jax.local_devices())
    with suppress(RuntimeError):  # JAX_PLATFORMS may leave it out
        devices += jax.local_devices(backend="cpu")
    return list(dict.fromkeys(devices))


def float64_enabled(backend: str, enabled: bool) -> AbstractContextManager[Any]:
    """The context in which JAX has float64, or lacks it. For programs; it breaks a caller's jit."""
    return _library("jax").enable_x64(enabled) if backend == "jax" else nullcontext()


def asarray(
    data: Any, *, backend: str = "numpy", device: Device = None, dtype: DType = None
) -> Array:
    """Put data on a backend. Every function then computes where its input is.

    Parameters
    ----------
    data : array_like
        Real numbers: a list, or an array of any backend.
    backend : {"numpy", "jax", "cupy", "torch"}
        The array library to move the data to.
    device : str or device object, optional
        ``"cpu"``, ``"gpu"``, ``"gpu:1"``, or one of the library's own. By default an array
        already on the backend stays where it is, and others go to the backend's default device.
    dtype : dtype or str, optional
        By default that of ``data``. JAX in its 32-bit mode gets float32 in place of 64-bit
        numbers, unless rounding would move a value by over 0.1% of its panel's range.
        NumPy and CuPy have no bfloat16, and get float32 in its place.

    Returns
    -------
    array
        Of that library, on that device.

    Raises
    ------
    BackendUnavailableError
        If the backend or the device is missing. There is no fall-back.
    ValueError
        If the backend cannot hold the data.

    Examples
    --------
    >>> import cpbackend as cpb
    >>> cpb.asarray([[1, 2], [3, 4]], dtype="float32")
    array([[1., 2.],
           [3., 4.]], dtype=float32)
    """
    library = _library(backend)
    target = _find_device(backend, library, device)
    if dtype is not None and not (dtype := dtype_name(dtype)).startswith(("float", "bfloat")):
        raise TypeError(f"dtype must be a floating type, not {dtype}.")
    if backend in ("jax", "torch"):
        if dtype is None and str(getattr(data, "dtype", "")).endswith("bfloat16"):
            dtype = "bfloat16"  # which crosses the host as float32
        return (_to_jax if backend == "jax" else _to_torch)(library, data, target, dtype)
    if dtype == "bfloat16":
        raise ValueError(f'The {backend} backend has no bfloat16. Pass dtype="float32".')
    if backend == "cupy":
        return _to_cupy(library, data, target, dtype)
    return np.asarray(host_array(data, "data"), dtype=dtype)


def dtype_name(dtype: DType) -> str:
    """The name of a dtype of any of the libraries."""
    name = str(dtype)
    is_foreign = name.startswith("torch.") or name == "bfloat16"
    return name.removeprefix("torch.") if is_foreign else np.dtype(dtype).name


def _library(backend: str) -> Any:
    if backend not in BACKENDS:
        raise ValueError(f"backend must be one of {', '.join(BACKENDS)}, not {backend!r}.")
    try:
        library = importlib.import_module(backend)
    except ImportError as error:
        raise BackendUnavailableError(
            f"The {backend} backend cannot be imported ({error}). {_INSTALL[backend]}."
        ) from error
    # CuPy imports without a driver, and fails only at its first allocation.
    if backend == "cupy" and not library.is_available():
        raise BackendUnavailableError(
            "CuPy is installed but finds no GPU. Check the NVIDIA driver with nvidia-smi."
        )
    return library


def _find_device(backend: str, library: Any, device: Device) -> Device:
    if device is None or (backend != "numpy" and not isinstance(device, str | int)):
        return device
    name = str(device).lower().replace("cuda", "gpu")
    present = device_names(backend)
    if isinstance(device, int) and 0 <= device < len(present):
        name = present[device]
    match = re.fullmatch(r"([a-z]+)(?::(\d+))?", name)
    platform, index = (match[1], int(match[2] or 0)) if match else ("", 0)
    if f"{platform}:{index}" not in present and not (index == 0 and platform in present):
        remedy = _FOR_A_GPU.get(backend, "") if platform == "gpu" else ""
        raise BackendUnavailableError(
            f"The {backend} backend has no device {device!r}, only {', '.join(present)}.{remedy}"
        )
    if backend == "jax":
        return _jax_devices(library)[present.index(f"{platform}:{index}")]
    if backend == "torch":
        return library.device(f"cuda:{index}" if platform == "gpu" else "cpu")
    return library.cuda.Device(index) if backend == "cupy" else None


def _to_jax(jax: Any, data: Any, device: Device, dtype: DType) -> Array:
    widest = jax.dtypes.canonicalize_dtype(np.float64)
    if dtype is not None and np.dtype(dtype).itemsize > widest.itemsize:
        raise ValueError(f"JAX cannot hold {np.dtype(dtype)} in its present mode. {_ENABLE_X64}.")
    if not isinstance(data, jax.Array):
        data = host_array(data, "data")
        if dtype is None and data.itemsize > widest.itemsize:
            dtype = widest
            if loss := lost_in_rounding(data, widest):
                raise ValueError(
                    f"JAX would lose the signal in data: {loss}. {_ENABLE_X64}, or centre and "
                    'scale the panels first, or pass dtype="float32" to accept the rounding.'
                )
    return jax.device_put(data if dtype is None else data.astype(dtype), device)


def _to_cupy(cupy: Any, data: Any, device: Device, dtype: DType) -> Array:
    if not isinstance(data, cupy.ndarray):
        data = host_array(data, "data")
    elif device is None:
        device = data.device
    with cupy.cuda.Device() if device is None else device:
        return cupy.asarray(data, dtype=dtype)


def _to_torch(torch: Any, data: Any, device: Device, dtype: DType) -> Array:
    from cpbackend.backend.engines.torch_engine import shareable

    dtype = None if dtype is None else getattr(torch, dtype)
    if not torch.is_tensor(data):
        return torch.as_tensor(shareable(host_array(data, "data")), dtype=dtype, device=device)
    return data.to(device=device, dtype=dtype)
