"""The store of kernels on disk: its key, its size limit and its damaged files."""

import importlib.metadata
import os
import zlib

import jax
import numpy as np
import pytest

from exchrisk_jax import InputError
from exchrisk_jax._runtime._kernels import _kernel_store
from exchrisk_jax._runtime._kernels._cache_folder import CacheFolder


@pytest.fixture
def traces(tmp_path, monkeypatch):
    """Calls a kernel as a new process would, and says whether it had to be traced."""
    monkeypatch.setattr(_kernel_store, "_folders", [CacheFolder(tmp_path)])

    def call():
        seen = []

        def double(x):
            seen.append(x)
            return {"twice": 2 * x}

        _kernel_store._environment.cache_clear()
        assert _kernel_store.Store(double, {})(np.arange(3.0))["twice"].tolist() == [0, 2, 4]
        return bool(seen)

    yield call
    _kernel_store._environment.cache_clear()


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:-9], lambda data: data[:-99] + b"x" + data[-98:]],
)
def test_a_damaged_kernel_is_replaced(traces, tmp_path, damage):
    assert traces() and not traces()
    (path,) = tmp_path.glob("kernel-*")
    path.write_bytes(damage(path.read_bytes()))
    assert traces() and not traces()


@pytest.mark.parametrize("library", ["jax", "jaxlib", "equinox", "optax", "numpy", "scipy"])
def test_another_version_of_a_library_gets_another_kernel(traces, monkeypatch, library):
    assert traces()
    version = importlib.metadata.version
    monkeypatch.setattr(
        importlib.metadata, "version", lambda x: "0" if x == library else version(x)
    )
    assert traces()


def test_another_generator_or_layout_gets_another_kernel(traces, monkeypatch):
    monkeypatch.setenv("EXCHRISK_LAYOUT", "narrow")
    assert traces()
    with jax.threefry_partitionable(False):
        assert traces()
    monkeypatch.setenv("EXCHRISK_LAYOUT", "wide")
    assert traces()


def test_the_limit_removes_what_was_used_longest_ago_and_nothing_foreign(tmp_path, monkeypatch):
    monkeypatch.setenv("EXCHRISK_CACHE_MB", "1")
    folder = CacheFolder(tmp_path)
    (tmp_path / "notes.txt").write_bytes(bytes(2 << 20))
    for age, name in enumerate("abcd"):
        folder.write(name, bytes(400_000))
        os.utime(tmp_path / f"kernel-{name}", (age, age))
    assert folder.read("a")
    folder.trim()
    assert sorted(os.listdir(tmp_path)) == ["kernel-a", "kernel-d", "notes.txt"]
    monkeypatch.setenv("EXCHRISK_CACHE_MB", "plenty")
    with pytest.raises(InputError, match="EXCHRISK_CACHE_MB"):
        CacheFolder(tmp_path)


def test_a_damaged_entry_of_jax_is_removed(tmp_path):
    whole = zlib.compress(bytes(range(256)))
    (tmp_path / "jit_a-1-cache").write_bytes(whole)
    (tmp_path / "jit_b-2-cache").write_bytes(whole[:-5])
    CacheFolder(tmp_path).repair()
    assert [path.name for path in tmp_path.glob("*-cache")] == ["jit_a-1-cache"]
