"""A stand-in for the part of CuPy that the back end uses. Kernels run on the host, through host.cpp.

It is as unforgiving as a device: new memory is dirty and limited, scalars go at the width that CuPy gives
them, strides are ignored, device arrays do not convert to NumPy's, and a copy that does not block happens
only when its stream is synchronised. Each thread has its own current device, `cumprod` multiplies in a tree, and a sort
needs memory. test_cupy.py holds every name here against the real CuPy.
"""

import hashlib
import os
import struct
import subprocess
import tempfile
import threading
import types
import weakref
from pathlib import Path
from typing import NamedTuple

import numpy as np

HEADER, RUNNER = Path(__file__).with_name("host.h"), Path(__file__).with_name("host.cpp")
BUILDS = Path(__file__).parents[2] / "build" / "emulator"
MODES = {
    "fibres": ["-O2", "-U_FORTIFY_SOURCE", "-fcf-protection=none"],
    "address": ["-O0", "-DOS_THREADS", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"],
    "thread": ["-O0", "-DOS_THREADS", "-fsanitize=thread"],
}
COMPILER = ["g++", "-std=c++20", "-pthread", "-ffp-contract=off", "-fno-strict-aliasing"]


class Launch(NamedTuple):
    kernel: str
    options: tuple
    scalars: list
    n_blocks: int
    block_threads: int
    device: int


class KernelFault(Exception):
    """The emulated kernel crashed, or a sanitizer stopped it."""


def _built(name, text, command):
    target = BUILDS / hashlib.sha256(f"{command}{text}{HEADER.read_text()}".encode()).hexdigest()[:20] / name
    if not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch = target.with_name(f"{os.getpid()}.tmp")
        source = scratch.with_suffix(".cpp")
        source.write_text(text)
        subprocess.run([*command, source, "-o", scratch], check=True)
        source.unlink()
        scratch.replace(target)
    return target


def build(code, name, options, mode):
    command = [*COMPILER, *MODES[mode]]
    precompiled = _built("host.h.gch", HEADER.read_text(), [*command, "-x", "c++-header"])
    runner = _built("host.o", RUNNER.read_text(), [*command, "-I", str(HEADER.parent), "-c"])
    defines = [option for option in options if option.startswith("-D")]
    search = ["-I", str(precompiled.parent), "-I", str(HEADER.parent)]
    entry = f"void host::call(const Argument* arguments, size_t count) {{ apply(::{name}, arguments, count); }}"
    return _built(
        name, f'#include "host.h"\n{code}\n{entry}\n', [*command, *defines, *search, str(runner), "-x", "c++"]
    )


class ndarray:
    def __init__(self, data, device_id, machine=None):
        self._data, self.device, self._machine = data, types.SimpleNamespace(id=device_id), machine

    shape = property(lambda self: self._data.shape)
    dtype = property(lambda self: self._data.dtype)
    ndim = property(lambda self: self._data.ndim)
    size = property(lambda self: self._data.size)
    nbytes = property(lambda self: self._data.nbytes)
    flags = property(lambda self: self._data.flags)
    T = property(lambda self: self._like(self._data.T))
    __cuda_array_interface__ = property(lambda self: self._data.__array_interface__)

    def _like(self, data):
        return ndarray(data, self.device.id, self._machine)

    def __array__(self, dtype=None, copy=None):
        raise TypeError("a device array does not convert implicitly")

    def __len__(self):
        return len(self._data)

    def __getitem__(self, key):
        keys = key if isinstance(key, tuple) else (key,)
        return self._like(self._data[tuple(each._data if isinstance(each, ndarray) else each for each in keys)])

    def __setitem__(self, key, value):
        if isinstance(value, np.ndarray):
            raise ValueError("a host array cannot be assigned to a device array")
        self._data[key] = value._data if isinstance(value, ndarray) else value

    def __add__(self, number):
        return self._like(self._data + number)

    def __neg__(self):
        return self._like(-self._data)

    def copy(self, order="C"):
        return self._like(self._data.copy(order))

    def reshape(self, *shape):
        return self._like(self._data.reshape(*shape))

    def transpose(self, *axes):
        return self._like(self._data.transpose(*axes))

    def cumprod(self, axis=None):
        products, reach = np.moveaxis(self._data, axis, 0).copy(), 1
        while reach < len(products):
            products[reach:] = products[reach:] * products[:-reach]
            reach *= 2
        return self._like(np.moveaxis(products, 0, axis))

    def max(self, axis=None):
        return self._like(self._data.max(axis))

    def sum(self, axis=None):
        return self._like(self._data.sum(axis))

    def astype(self, dtype):
        return self._like(self._data.astype(dtype))

    def sort(self, axis=-1):
        machine = self._machine
        if machine.used + self.nbytes <= machine.limit and not machine.refuses_sorts:
            self._data.sort(axis)
        elif machine.release >= (14, 1):
            raise MemoryError("std::bad_alloc")
        else:
            self._data[..., ::2] = 0  # in silence

    def set(self, arr):
        assert self.flags.c_contiguous and (arr.shape, arr.dtype) == (self.shape, self.dtype)
        self._data[...] = arr

    def searchsorted(self, v, side="left"):
        return self._like(self._data.searchsorted(on_device(v), side))

    def get(self, stream=None, out=None, blocking=True):
        if blocking:
            return self._data.copy()
        assert stream.waits, "the copy does not wait for the kernel that fills the array"
        assert out.flags.c_contiguous and self.flags.c_contiguous and (out.shape, out.dtype) == (self.shape, self.dtype)
        stream.waits = False
        out.view(np.uint8)[...] = 0xA5
        stream.queue.append(lambda: np.copyto(out, self._data))
        return out


def on_device(array):
    """CuPy's functions refuse a host array, in these words."""
    if not isinstance(array, ndarray):
        raise TypeError(f"Unsupported type {type(array)}")
    return array._data


class Ufunc:
    def __init__(self, function):
        self.function = function

    def __call__(self, array):
        data = on_device(array)
        return array._like(self.function(data))


class Event:
    """The device's clock moves a millisecond with each launch, and not otherwise."""

    _clock = 0

    def __init__(self, block=False, disable_timing=False):
        self._time, self._is_timed = None, not disable_timing

    def record(self, stream=None):
        self._time = Event._clock

    def synchronize(self):
        pass


def get_elapsed_time(start_event, end_event):
    assert start_event._is_timed and end_event._is_timed, "Stream.record() makes events that cannot be timed"
    return float(end_event._time - start_event._time)


class Stream:
    def __init__(self, non_blocking=False):
        self.queue, self.waits = [], False

    def record(self):
        return Event(disable_timing=True)

    def wait_event(self, event):
        self.waits = isinstance(event, Event)

    def synchronize(self):
        while self.queue:
            self.queue.pop(0)()


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"CUDA error {status}")
        self.status = status


class CUDADriverError(RuntimeError):
    pass


class CurrentDevice(threading.local):
    id = 0


def emulated_cupy(
    mode="fibres", block_threads=256, memory=1 << 28, n_devices=1, n_sms=1, edit=lambda code: code, version="14.2.0"
):
    """A module to put in place of cupy. `edit` changes the sources, to plant faults."""
    state = types.SimpleNamespace(used=0, limit=memory, refusals=0, refuses_sorts=False, launches=[], servers={})
    state.release = tuple(map(int, version.split(".")[:2]))
    lock, current = threading.Lock(), CurrentDevice()

    def give_back(n_bytes):
        state.used -= n_bytes

    def empty(shape, dtype=float):
        n_bytes = int(np.prod(shape)) * np.dtype(dtype).itemsize
        if state.used + n_bytes > state.limit:
            state.refusals += 1
            raise MemoryError("out of emulated device memory")
        owner = np.full(n_bytes, 0xA5, np.uint8)
        state.used += n_bytes
        weakref.finalize(owner, give_back, n_bytes)
        return ndarray(owner.view(dtype).reshape(shape), current.id, state)

    def zeros(shape, dtype=float):
        array = empty(shape, dtype)
        array[...] = 0
        return array

    def asarray(a):
        array = empty(a.shape, a.dtype)
        array._data[...] = a
        return array

    def properties(device):
        """As on Windows, the UUID runs on into bytes that change at each boot."""
        return {"name": b"host emulation", "uuid": bytes([device + 1] * 16) + os.urandom(4).hex().encode()}

    class Device:
        compute_capability = "00"
        attributes = property(lambda self: {"MaxThreadsPerBlock": block_threads, "MultiProcessorCount": n_sms})
        mem_info = property(lambda self: (memory - state.used, memory))

        def __init__(self, device=None):
            self.id = device

        def __enter__(self):
            self.earlier, current.id = current.id, self.id

        def __exit__(self, *args):
            current.id = self.earlier

    class RawKernel:
        def __init__(self, code, name, options=()):
            assert isinstance(options, tuple)
            self.code, self.name, self.options = edit(code), name, options

        def compile(self):
            self.program = build(self.code, self.name, self.options, mode)

        def __call__(self, grid, block, args, *, shared_mem=0):
            assert all(isinstance(item, tuple) for item in (grid, block, args)) and block[0] <= block_threads
            scalars = [a if np.isscalar(a) else None for a in args]
            state.launches.append(Launch(self.name, self.options, scalars, grid[0], block[0], current.id))
            request, arrays = [struct.pack("4Q", grid[0], block[0], shared_mem, len(args))], []
            for argument in args:
                is_array = isinstance(argument, ndarray)
                if is_array:
                    assert argument.device.id == current.id
                    data = np.lib.stride_tricks.as_strided(argument._data, (argument.size,), (argument.dtype.itemsize,))
                    arrays.append(data)
                else:
                    data = np.asarray(argument)  # a Python int or float goes as 64 bits
                misalignment = data.ctypes.data % 16 if is_array else 0
                request += [struct.pack("3Q", is_array, data.nbytes, misalignment), data.tobytes()]
            with lock:
                Event._clock += 1
                self._exchange(b"".join(request), arrays)

        def _exchange(self, request, arrays):
            if self.program not in state.servers:
                log = tempfile.TemporaryFile()  # noqa: SIM115 - it lives as long as the server
                options = {"TSAN_OPTIONS": "halt_on_error=1", "ASAN_OPTIONS": "detect_leaks=0"}
                # The sanitizers of older compilers cannot start under full address randomisation.
                prefix = ["setarch", "-R"] if mode != "fibres" and _can_fix_addresses() else []
                pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log}
                state.servers[self.program] = (
                    subprocess.Popen([*prefix, self.program], env=os.environ | options, **pipes),
                    log,
                )
            server, log = state.servers[self.program]
            try:
                server.stdin.write(request)
                server.stdin.flush()
                for data in arrays:
                    data[...] = np.frombuffer(server.stdout.read(data.nbytes), data.dtype, data.size)
            except (BrokenPipeError, ValueError):
                del state.servers[self.program]
                server.communicate()
                with log:
                    log.seek(0)
                    report = log.read().decode()[:3000]
                raise KernelFault(f"{self.name} ended with {server.returncode}: {report}") from None

    def shut_down():
        for server, log in state.servers.values():
            server.kill()
            server.communicate()
            log.close()

    namespace = types.SimpleNamespace
    pool = namespace(free_bytes=lambda: 0, free_all_blocks=lambda: None)
    runtime = namespace(
        getDeviceCount=lambda: n_devices,
        getDevice=lambda: current.id,
        getDeviceProperties=properties,
        driverGetVersion=lambda: 0,
        CUDARuntimeError=CUDARuntimeError,
    )
    cupy = types.ModuleType("cupy")
    cupy.__dict__.update(
        __version__=version,
        ndarray=ndarray,
        empty=empty,
        zeros=zeros,
        asarray=asarray,
        square=Ufunc(np.square),
        RawKernel=RawKernel,
        get_default_memory_pool=lambda: pool,
        cuda=namespace(
            Device=Device,
            Stream=Stream,
            Event=Event,
            get_elapsed_time=get_elapsed_time,
            get_current_stream=lambda: Stream(),
            alloc_pinned_memory=lambda size: bytearray(size + 64),
            runtime=runtime,
            driver=namespace(CUDADriverError=CUDADriverError),
            compiler=namespace(CompileException=type("CompileException", (Exception,), {})),
            nvrtc=namespace(getVersion=lambda: (0, 0)),
        ),
        _state=state,
        _shut_down=shut_down,
    )
    return cupy


def _can_fix_addresses():
    try:
        return subprocess.run(["setarch", "-R", "true"], capture_output=True).returncode == 0
    except OSError:
        return False
