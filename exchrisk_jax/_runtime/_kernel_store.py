"""Kernels that are kept on disk whole, so that a later command need not even trace them.

JAX's own cache saves the compiling, but a large kernel takes longer to trace than to run.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import sys
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax

_folders: list[Path] = []


def store_kernels_in(folder: str) -> None:
    """Turn the store on.

    The folder holds programs, so only its owner should be able to write it.
    """
    _folders[:] = [Path(folder)]


@functools.cache
def _setting() -> str:
    """All else that a kernel depends on: this package's source, JAX, and the processor."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    source = hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()
    features = [platform.node()]
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        features = [next((line for line in lines if line.startswith(("flags", "Features"))), "")]
    flags = sorted((k, v) for k, v in os.environ.items() if k.startswith(("XLA_", "JAX_")))
    versions = jax.__version__, jax.lib.__version__, eqx.__version__, platform.python_version()
    device = jax.local_devices()[0]
    return repr((source, versions, features, flags, device.device_kind, device.id))


class Store:
    """The compiled forms of a function of positional arguments that returns only arrays."""

    def __init__(self, fn: Callable[..., Any], options: Mapping[str, Any]) -> None:
        self.fn, self.options = fn, options
        self._loaded: dict[Any, Any] = {}
        self._locks: dict[Any, threading.Lock] = {}

    @staticmethod
    def is_open() -> bool:
        return bool(_folders) and jax.local_device_count() == 1

    def __call__(self, *args: Any) -> Any:
        leaves, shape = jax.tree.flatten(args)
        arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
        key = shape, tuple(jax.typeof(leaf) if eqx.is_array(leaf) else (leaf,) for leaf in leaves)
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._loaded:
                self._loaded[key] = _load(self, key, leaves, arrays)
        return self._loaded[key](*arrays)


class _Writer(pickle.Pickler):
    """Writes Equinox's sentinels by name: it knows them by identity, which a copy would lose."""

    def persistent_id(self, obj: Any) -> tuple[str, str] | None:
        home = type(obj).__module__
        names = vars(sys.modules[home]) if home.startswith("equinox") else {}
        return next(((home, name) for name, value in names.items() if value is obj), None)


class _Reader(pickle.Unpickler):
    def persistent_load(self, pid: tuple[str, str]) -> Any:
        return getattr(sys.modules[pid[0]], pid[1])


def _load(store: Store, key: Any, leaves: list[Any], arrays: list[Any]) -> Any:
    from jax.experimental import serialize_executable

    fn, options = store.fn, dict(store.options)
    name = repr((fn.__module__, fn.__qualname__, options, key, _setting()))
    path = _folders[0] / f"kernel-{hashlib.sha256(name.encode()).hexdigest()}"
    # A file that cannot be read or written, or that was cut short, costs time and nothing else.
    with contextlib.suppress(Exception):
        data = path.read_bytes()
        if hashlib.sha256(data[32:]).digest() == data[:32]:
            code, inputs, outputs = _Reader(io.BytesIO(data[32:])).load()
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, execution_devices=jax.local_devices()
            )

    def flat(*traced: Any) -> Any:
        rest = iter(traced)
        return fn(*key[0].unflatten([next(rest) if eqx.is_array(x) else x for x in leaves]))

    lowered = jax.jit(flat).lower(*arrays)
    # An address differs in each run, and a library call is set up only by tracing it.
    if " at 0x" in name or "custom_call" in lowered.as_text() or not _survives(lowered.out_tree):
        return lowered.compile(options)
    # A kernel that came out of JAX's cache cannot be written again. A new name, of a pass that
    # does not exist, makes that cache miss.
    compiled = lowered.compile(options | {"xla_disable_hlo_passes": f"none-{os.urandom(8).hex()}"})
    with contextlib.suppress(Exception):
        data = _pickled(serialize_executable.serialize(compiled))
        path.write_bytes(hashlib.sha256(data).digest() + data)
    return compiled


def _pickled(value: Any) -> bytes:
    buffer = io.BytesIO()
    _Writer(buffer).dump(value)
    return buffer.getvalue()


def _survives(shape: Any) -> bool:
    with contextlib.suppress(Exception):
        return bool(_Reader(io.BytesIO(_pickled(shape))).load() == shape)
    return False
