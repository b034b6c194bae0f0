"""CUDA's runtime and driver, replaced in the table through which CuPy's modules call them."""

import atexit
import ctypes
import mmap
import re
import threading
from math import prod

import cupy_backends.cuda.api.driver as cuda_driver
import cupy_backends.cuda.api.runtime as cuda_runtime

from tests.emulation import compiler, meter

DEVICES = 2
#: What each device says that it has, as an A100 would.
MEMORY = 40 * 2**30

_ADDRESSES, _MAP_NORESERVE = 2**37, 0x4000
#: By `cudaDeviceAttr`: threads in a block and in a warp, processors, and the compute capability.
_ATTRIBUTES = {1: 1024, 10: 32, 16: 108, 75: 8, 76: 0}
_HOST_TO_DEVICE, _DEVICE_TO_HOST = 1, 2
#: From this many threads, a launch is worth optimising its kernel.
_MANY_THREADS = 2**17

_thread = threading.local()
_sources, _kernels, _pinned = [None], [None], {}
#: Errors of launches, which cannot be raised through CuPy's C code. A fixture reports them.
FAILURES = []


class _DeviceMemory:
    """One range of addresses, never used twice, so that a load can be told from the host's."""

    def __init__(self):
        self.map = mmap.mmap(-1, _ADDRESSES, mmap.MAP_PRIVATE | _MAP_NORESERVE)
        self.start = self.next = ctypes.addressof(ctypes.c_char.from_buffer(self.map))
        self.sizes, self.lock = {}, threading.Lock()
        for name, address in (("start", self.start), ("stop", self.start + _ADDRESSES)):
            ctypes.c_size_t.in_dll(compiler.grid(), f"device_{name}").value = address

    def allocate(self, size):
        size += -size % mmap.PAGESIZE
        with self.lock:
            address, self.next = self.next, self.next + size
        self.sizes[address] = size
        return ctypes.memset(address, 0xFF, size)  # NaN, in any float that is never written

    def free(self, address):
        self.map.madvise(mmap.MADV_DONTNEED, address - self.start, self.sizes.pop(address))


def _allocate_pinned(size, flags):
    buffer = ctypes.create_string_buffer(size)
    _pinned[ctypes.addressof(buffer)] = buffer
    return ctypes.addressof(buffer)


def _copy(target, source, size, kind=None, stream=None):
    crosses = kind in (_HOST_TO_DEVICE, _DEVICE_TO_HOST)
    meter.note(fetched=size * (kind == _DEVICE_TO_HOST), traffic=size * (1 if crosses else 2))
    ctypes.memmove(target, source, size)


def _copy_between_devices(target, target_device, source, source_device, size, stream=None):
    _copy(target, source, size)


def _fill(target, value, size, stream=None):
    meter.note(traffic=size)
    ctypes.memset(target, value, size)


def _handle(table, item):
    table.append(item)
    return len(table) - 1


def _launch(function, *launch):
    (source, name), shapes, arguments = _kernels[function], launch[:6], launch[8]
    blocks, threads, counts = prod(shapes[:3]), prod(shapes[3:]), meter.OPEN[-1]
    meter.note()
    if len(meter.OPEN) > 1:
        counts.blocks.setdefault(name, []).append(blocks)
    mode = "optimised" if blocks * threads >= _MANY_THREADS else "quick"
    try:
        if not (blocks and 0 < threads <= 1024 and max(shapes[1:3]) < 2**16):
            raise ValueError(f"A GPU would refuse to launch {name} with the shapes {shapes}.")
        entry = compiler.entry(source, name, "traced" if counts.traces else mode)
    except (RuntimeError, ValueError, OSError) as error:
        FAILURES.append(error)
        return
    has_barriers = "__sync" in source or "__shfl" in source
    dimensions = (ctypes.c_uint * 6)(*shapes)
    compiler.grid().launch(entry, ctypes.c_void_p(arguments), has_barriers, dimensions)


def _c_type(declaration):
    if "PyObject" in declaration:
        return ctypes.py_object
    return ctypes.c_int if re.match(r"(unsigned )?int\b", declaration) else ctypes.c_ssize_t


def _replace(module, name, function):
    """Cython exports each function as a capsule, whose name is its C signature."""
    signature = repr(module.__pyx_capi__[name]).split('"')[1]
    result, parameters = re.fullmatch(r"(.*?)\((.*)\)", signature).groups()
    # Cython's own parameters come last, and a C function may ignore those.
    own = [p for p in parameters.split(", ") if p != "void" and "__pyx_" not in p]
    in_use, label = [function], signature.encode()
    callback = ctypes.PYFUNCTYPE(_c_type(result), *map(_c_type, own))(lambda *x: in_use[0](*x))
    # CuPy goes on freeing things while the interpreter shuts down and takes this module apart.
    atexit.register(in_use.insert, 0, lambda *_: 0)
    ctypes.pythonapi.Py_IncRef(ctypes.py_object((callback, label)))
    new_capsule = ctypes.PYFUNCTYPE(ctypes.py_object, *[ctypes.c_void_p] * 3)(
        ("PyCapsule_New", ctypes.pythonapi)
    )
    module.__pyx_capi__[name] = new_capsule(callback, label, None)
    setattr(module, name, function)


def install():
    memory = _DeviceMemory()
    idle = ("_ensure_context", "eventDestroy", "eventRecord", "eventSynchronize")
    idle += ("deviceSynchronize", "streamSynchronize", "streamWaitEvent")
    runtime = {
        **dict.fromkeys(idle, lambda *_: None),
        **dict.fromkeys(("eventQuery", "streamIsCapturing", "deviceCanAccessPeer"), lambda *_: 0),
        **dict.fromkeys(("runtimeGetVersion", "driverGetVersion"), lambda: 12090),
        **dict.fromkeys(("memcpy", "memcpyAsync"), _copy),
        **dict.fromkeys(("memcpyPeer", "memcpyPeerAsync"), _copy_between_devices),
        **dict.fromkeys(("memset", "memsetAsync"), _fill),
        "eventCreateWithFlags": lambda flags: 1,
        "pointerGetMemoryType": lambda address: 0,
        "getDeviceCount": lambda: DEVICES,
        "getDevice": lambda: getattr(_thread, "device", 0),
        "setDevice": lambda index: setattr(_thread, "device", index),
        "getDeviceProperties": lambda index: {"name": b"emulated", "warpSize": 32},
        "deviceGetAttribute": lambda attribute, index: _ATTRIBUTES.get(attribute, 0),
        "memGetInfo": lambda: (MEMORY, MEMORY),
        "malloc": memory.allocate,
        "free": memory.free,
        "hostAlloc": _allocate_pinned,
        "freeHost": _pinned.pop,
    }
    driver = {
        "moduleLoadData": lambda source: _handle(_sources, source.decode()),
        "moduleGetFunction": lambda module, name: _handle(_kernels, (_sources[module], name)),
        "moduleUnload": lambda module: None,
        "funcGetAttribute": lambda attribute, function: 0 if attribute else 1024,
        "launchKernel": _launch,
    }
    for module, functions in ((cuda_runtime, runtime), (cuda_driver, driver)):
        for name, function in functions.items():
            _replace(module, name, function)

    import cupy

    def load_source(source, *args, **options):
        module = cupy.cuda.function.Module()
        module.load(source.encode())
        return module

    cupy.cuda.compiler._compile_module_with_cache = load_source
