"""Cells share stacks, sizes are data, and the wide layout gives the narrow one's figures."""

import contextlib
import subprocess
import sys
import textwrap
import warnings

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest

from exchrisk_jax import InputError, _runtime, cashflows, credit, numerics, reserving
from exchrisk_jax._runtime._kernels._kernel_store import Store
from exchrisk_jax.distributions import Lognormal
from exchrisk_jax.errors import SimulationWarning
from exchrisk_jax.montecarlo import (
    Stream,
    Tally,
    _plain,
    simulate,
    simulation_steps,
)
from exchrisk_jax.montecarlo._device_tally import DeviceTally
from tests.support import check_lowers_for_cuda, close, no_compilation, slow

KEY, RETURNS = jax.random.key(0), cashflows.Brownian(0.05, 0.1)


def provision(years=10, mu=0.05):
    return cashflows.provision([1.0] * years, cashflows.Brownian(mu, 0.1))


def run(model, paths, method="auto", levels=(0.3, 0.95), retentions=(), precision=None, seed=0):
    key = jax.random.key(seed)
    asked = {"levels": levels, "retentions": retentions, "method": method, "precision": precision}
    with warnings.catch_warnings(action="ignore", category=SimulationWarning):
        return jax.device_get(simulate(model, key, paths, **asked))


def figures(run):
    return np.hstack(jax.tree.leaves(run))


def agree(first, second):
    assert (first.paths, first.method) == (second.paths, second.method)
    assert first.warnings == second.warnings
    close(figures(first), figures(second), 1e-9, 1e-12)


@pytest.fixture
def wide(monkeypatch):
    """A context in which the layout is a GPU's. Outside it, it is a CPU's."""
    monkeypatch.setenv("EXCHRISK_LAYOUT", "narrow")

    @contextlib.contextmanager
    def context():
        with monkeypatch.context() as patch:
            patch.setenv("EXCHRISK_LAYOUT", "wide")
            yield

    return context


@pytest.fixture
def dispatches(monkeypatch):
    """Each call of a kernel, as its function and arguments."""
    calls, original = [], Store.__call__

    def counted(store, *args):
        calls.append((store.fn, args))
        return original(store, *args)

    monkeypatch.setattr(Store, "__call__", counted)
    return calls


@pytest.mark.parametrize("seed", [0, 7, 2**32 + 5, 2**63 - 1])
def test_a_seed_gives_jaxs_key(seed):
    assert Stream.seeded(seed).key() == jax.random.key(seed)


@pytest.mark.parametrize(("method", "precision"), [("plain", 5e-3), ("auto", 5e-5)])
def test_cells_share_stacks_and_equal_single_runs(method, precision, dispatches):
    cases = [(provision(3 + j % 9, 0.01 * j), 1024, None) for j in range(20)]
    cases += [(provision(5), 2**16, precision), (provision(20), 2**16, precision)]
    together = _runtime.run_cells(
        simulation_steps(model, Stream.seeded(j), paths, [0.8], [3], method, wanted, None)
        for j, (model, paths, wanted) in enumerate(cases)
    )
    assert len(dispatches) < 6 + 4 * _runtime.cores()
    assert together[-2].paths < 2**16
    for j, (model, paths, wanted) in enumerate(cases):
        alone = run(model, paths, method, [0.8], [3], wanted, seed=j)
        assert figures(alone).tolist() == figures(together[j]).tolist()


@pytest.mark.parametrize("method", ["plain", "auto"])
def test_paths_levels_and_retentions_are_data(method):
    models = [provision(years) for years in (1, 7, 24)]
    for paths in (1000, 5000):
        run(models[0], paths, method)
    with no_compilation():
        for j, paths in enumerate([2, 33, 1025, 9999, 40_000]):
            levels, retentions = np.linspace(0.1, 0.9, 4 * j), np.linspace(1, 5, 12 - 3 * j)
            found = run(models[j % 3], paths, method, levels, retentions)
            assert (found.tvar.value.size, found.stop_loss.value.size) == (4 * j, 12 - 3 * j)


def uniform(key):
    return jax.random.uniform(key)


@pytest.mark.parametrize(
    ("model", "paths", "method", "precision"),
    [
        (provision(), 3000, "auto", None),
        (provision(), 1000, "plain", None),
        (uniform, 2**20, "plain", 1.5e-3),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (provision(), 2**20, "auto", 1e-5),
                (cashflows.annuity(105, RETURNS, policies=900), 1000, "auto", None),
                (cashflows.annuity(105, cashflows.Brownian(0.05, 0)), 4000, "auto", None),
                (cashflows.provision([5.0, 1, -1, -1], RETURNS), 1000, "auto", None),
                (credit.DefaultCount(credit.Beta(2, 9), 2000), 50_000, "plain", None),
            ]
        ),
    ],
)
def test_both_layouts_give_the_same_figures(model, paths, method, precision, wide):
    options = {"levels": (0.3, 0.95), "precision": precision}
    narrow = run(model, paths, method, retentions=[0.9], **options)
    assert precision is None or narrow.paths < paths
    with wide():
        agree(run(model, paths, method, retentions=[0.9], **options), narrow)


@pytest.mark.parametrize("digits", [0, 2, 12])
def test_the_device_tally_is_the_hosts(digits):
    levels, retentions = np.array([1e-4, 0.3, 0.5, 0.9999]), np.array([0.0, 2.0])
    host, device = Tally(levels, retentions), DeviceTally.empty(levels, retentions, 2048, np)
    add, random = jax.jit(DeviceTally.add), np.random.default_rng(digits)
    for count in (5, 4000, 4000, 1, 3999, *[4000] * 6):
        losses = random.lognormal(size=4000).round(digits)
        host.add(np.sort(losses[:count]))
        device = add(device, losses, count)
    totals, finite, exact = jax.device_get(jax.jit(DeviceTally.totals)(device))
    assert finite and exact.all()
    agree(totals.run(host.paths, levels, retentions, "paths"), host.run())
    for _ in range(3):
        device = add(device, losses + 100, 4000)
    assert not jax.jit(DeviceTally.totals)(device)[2][2]


def test_what_fixed_trips_leave_unfinished_is_finished(wide):
    def slow_root(key):
        # Newton's method gains only a third on this root at each step.
        u = jax.random.uniform(key)
        return numerics.find_root(lambda x, u: (x - u) ** 3, u, jnp.array(2.0), -1.0, 3.0)

    with numerics.fixed_trips(True):
        assert np.isnan(slow_root(KEY))
    narrow = run(slow_root, 500)
    with wide():
        agree(run(slow_root, 500), narrow)
        with pytest.raises(InputError, match="not a number"):
            run(lambda key: jnp.log(jax.random.normal(key)), 500)


def equations(jaxpr):
    yield from jaxpr.eqns
    for inner in jax.extend.core.subjaxprs(jaxpr):
        yield from equations(inner)


class Rehearsal:
    """Stands in for the device: each kernel is traced, and gives arrays of the right shapes."""

    def __init__(self, monkeypatch):
        self.programs, self.dispatches, self.bytes_to_host = {}, 0, 0
        device_get = jax.device_get

        def fetched(tree):
            arrays = [x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array)]
            self.bytes_to_host += sum(x.nbytes for x in arrays)
            return device_get(tree)

        monkeypatch.setattr(Store, "__call__", lambda store, *args: self.call(store.fn, args))
        monkeypatch.setattr(
            _plain, "_tallied_in_place", lambda *args: self.call(_plain._tallied, args)
        )
        monkeypatch.setattr(jax, "device_get", fetched)
        # Made-up sums cannot pass the test of the Taylor step.
        monkeypatch.setattr(
            "exchrisk_jax.montecarlo._conditional._Simulation._estimated",
            lambda *_: (Tally.run(self.some_tally()), True),
        )

    @staticmethod
    def some_tally():
        tally = Tally(np.array([0.5]), np.zeros(0))
        tally.add(np.arange(9.0))
        return tally

    def call(self, fn, args):
        leaves, structure = jax.tree.flatten(args)
        is_array = [hasattr(leaf, "dtype") for leaf in leaves]
        arrays = [leaf for leaf, data in zip(leaves, is_array, strict=True) if data]
        key = tuple(x.shape if data else x for x, data in zip(leaves, is_array, strict=True))

        def flat(*arrays):
            rest = iter(arrays)
            filled = [next(rest) if d else x for x, d in zip(leaves, is_array, strict=True)]
            return fn(*structure.unflatten(filled))

        if key not in self.programs:
            self.programs[key] = jax.jit(flat).trace(*arrays), flat, arrays
        self.dispatches += 1
        shapes = self.programs[key][0].out_info
        return jax.tree.map(lambda x: jax.device_put(np.ones(x.shape, x.dtype)), shapes)


def triangle_fit():
    rows = [[10, 6, 3, 1], [12, 8, 2], [9, 7], [11]]
    return reserving.glm(reserving.Triangle(rows, cumulative=False), "odp")


def book():
    rows = credit.Book(pd=[0.01, 0.05], loss=[10, 3], count=[20, 80])
    return credit.Portfolio(rows, credit.GammaFactor(0.25)).model()


MODELS = {
    "provision": provision,
    "function": lambda: uniform,
    "lives": lambda: cashflows.annuity(65, RETURNS, policies=1000),
    "defaults": lambda: credit.DefaultCount(credit.Beta(2, 9), 2000),
    "life": lambda: cashflows.annuity(65, RETURNS),
    "mixed signs": lambda: cashflows.provision([5.0, 1, -1, -1], RETURNS),
    "reserve": lambda: cashflows.NormalPayments([10, 20], [[9, 0], [0, 16]], RETURNS),
    "bootstrap": lambda: reserving.PredictiveBootstrap(triangle_fit()),
    "gamma defaults": lambda: credit.DefaultCount(credit.Gamma.calibrate(0.05, 0.02), 100),
    "book": book,
    "law": lambda: Lognormal(0, 1),
}


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("provision", "plain"),
        ("provision", "auto"),
        ("lives", "plain"),
        *((name, "auto") for name in ("function", "defaults")),
        *(
            pytest.param(name, "auto", marks=pytest.mark.slow)
            for name in ["lives", *list(MODELS)[4:]]
        ),
    ],
)
def test_a_long_wide_run_suits_a_gpu(name, method, wide, monkeypatch):
    model = MODELS[name]()
    rehearsal = Rehearsal(monkeypatch)
    with wide():
        run(model, 2**24, method)
        assert 16 <= rehearsal.dispatches <= 30
        assert 0 < rehearsal.bytes_to_host < 200_000
        for traced, _, _ in rehearsal.programs.values():
            waits = [e for e in equations(traced.jaxpr) if e.primitive.name in ("while", "cond")]
            # A choice of platform is made when the kernel is lowered.
            assert all(e.params.get("branches_platforms") for e in waits)
        longest, flat, arrays = list(rehearsal.programs.values())[-1]
        loops = [e for e in equations(longest.jaxpr) if e.primitive.name == "scan"]
        inside = (v.aval for e in loops for q in equations(e.params["jaxpr"]) for v in q.outvars)
        assert 2**20 <= max(array.size for array in inside) <= 2**24
        check_lowers_for_cuda(flat, *arrays)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["plain", "auto"])
def test_a_wide_dispatch_keeps_within_its_memory(method, wide, monkeypatch):
    rehearsal = Rehearsal(monkeypatch)
    with wide():
        run(provision(100), 2**24, method)
        longest = list(rehearsal.programs.values())[-1][0]
        assert longest.lower().compile().memory_analysis().temp_size_in_bytes < 2**29


PLACED = """
    import jax, numpy as np
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_disable_most_optimizations", True)
    from jax.sharding import AxisType, NamedSharding, PartitionSpec
    from exchrisk_jax import InputError, cashflows, montecarlo
    from exchrisk_jax._runtime._kernels._kernel_store import Store

    first, second = jax.devices()
    used, original = set(), Store.__call__
    def recorded(store, *args):
        results = original(store, *args)
        used.update(*(x.devices() for x in jax.tree.leaves(results)))
        return results
    Store.__call__ = recorded
    # A short run then keeps its tally on the devices, as a long one does.
    montecarlo._plain.MAX_WIDE_DISPATCH, montecarlo._plain._WIDE_WINDOWS = 1024, (2048,)
    montecarlo._plain._tallied_in_place = Store(montecarlo._plain._tallied, {})

    def tvar(devices, key=jax.random.key(0), place=lambda model: model):
        used.clear()
        model = place(cashflows.provision([1.0] * 3, cashflows.Brownian(0.05, 0.1)))
        value = montecarlo.simulate(model, key, PATHS, levels=[0.9], method=METHOD).tvar.value
        assert used == devices, used
        return value

    free = tvar({first, second})
    def check(value, devices):
        assert value.devices() == devices
        np.testing.assert_allclose(value, free, 1e-12)

    there = jax.device_put(jax.random.key(0), second)
    check(tvar({second}, key=there), {second})
    check(tvar({second}, place=lambda model: jax.device_put(model, second)), {second})
    scale = jax.device_put(np.ones(1), second)
    closure = tvar({second}, place=lambda _: lambda key: scale * jax.random.uniform(key))
    assert closure.devices() == {second} and abs(closure - 0.95) < 0.01
    for kind in (AxisType.Auto, AxisType.Explicit):
        mesh = jax.make_mesh((2,), ("x",), axis_types=(kind,))
        with jax.set_mesh(mesh):
            check(tvar({first, second}, key=jax.random.key(0)), {first, second})
    shared = jax.device_put(jax.random.key(0), NamedSharding(mesh, PartitionSpec()))
    check(tvar({first, second}, key=shared), {first, second})
    with jax.set_mesh(mesh):
        check(jax.jit(lambda key: tvar(set(), key))(shared), {first, second})
    try:
        tvar(set(), key=there, place=lambda model: jax.device_put(model, first))
    except InputError as error:
        print(error)
"""


@pytest.mark.parametrize(
    "case",
    ["narrow plain 20000", *slow("wide plain 20000", "wide auto 9000")],
)
def test_a_run_keeps_to_the_callers_devices(case, monkeypatch):
    layout, method, paths = case.split()
    monkeypatch.setenv("EXCHRISK_LAYOUT", layout)
    script = f"METHOD, PATHS = {method!r}, {paths}" + textwrap.dedent(PLACED)
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "different devices" in done.stdout, done.stderr
