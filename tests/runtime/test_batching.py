"""Cases that run together give what each gives alone, in few dispatches and one compilation."""

import jax.numpy as jnp
import numpy as np
import pytest

from exchrisk_jax import InputError
from exchrisk_jax._runtime import (
    cell_kernel,
    few_at_a_time,
    is_wide,
    once,
    padded,
    run_cell,
    run_cells,
    size_class,
    together,
)
from exchrisk_jax._runtime._kernels._cell_kernel import CellKernel
from tests.support import close, no_compilation


@cell_kernel()
def newton_step(x, target, name):
    if name != "root":
        raise InputError(f"no {name}")
    return {"x": (x + target / x) / 2, "residual": jnp.abs(x * x / target - 1)}


def square_root(target, name="root"):
    """Each case takes its own number of steps."""
    if target < 0:
        raise InputError("negative")
    state = {"x": np.float64(1), "residual": 1}
    while state["residual"] > 1e-12:
        state = yield from newton_step(state["x"], np.float64(target), name)
    return float(state["x"])


@pytest.fixture(params=["narrow", "wide"])
def layout(request, monkeypatch):
    monkeypatch.setenv("EXCHRISK_LAYOUT", request.param)


def test_each_case_gets_its_own_result_or_error(layout):
    targets = np.geomspace(1e-6, 1e6, 50)
    *roots, refused, untraced = run_cells(
        [*map(square_root, targets), square_root(-1), square_root(2, "other")]
    )
    close(roots, np.sqrt(targets), 1e-15)
    assert (str(refused), str(untraced)) == ("negative", "no other")
    assert run_cell(square_root(targets[7])) == roots[7]


def test_parts_of_a_case_join_in_order_and_pass_on_the_first_error(layout):
    def nested(targets):
        return (yield from together(together(map(square_root, row)) for row in targets))

    assert run_cell(nested([[4, 9], [], [16]])) == [[2, 3], [], [4]]
    with pytest.raises(InputError, match="negative"):
        run_cell(nested([[4], [-1, 9]]))


def test_one_case_compiles_what_any_number_need_on_a_cpu(monkeypatch):
    monkeypatch.setenv("EXCHRISK_LAYOUT", "narrow")
    run_cell(square_root(2))
    with no_compilation():
        run_cells(map(square_root, range(1, 100)))


def test_a_wide_stack_takes_a_thousand_cases_at_once(monkeypatch):
    monkeypatch.setenv("EXCHRISK_LAYOUT", "wide")
    stacks, run = [], CellKernel.run
    monkeypatch.setattr(CellKernel, "run", lambda self, c: stacks.append(len(c)) or run(self, c))
    run_cells(map(square_root, np.linspace(1, 2, 1000)))
    assert stacks[0] == 1000 and len(stacks) <= 6


def test_shared_work_is_done_once_in_a_batch_and_again_in_the_next():
    reads = []

    def read(name):
        reads.append(name)
        return len(name)

    def case():
        return (yield from square_root(once(read, "file")))

    assert run_cells([case(), case()]) == [2, 2] and reads == ["file"]
    assert run_cell(case()) == 2 and reads == ["file", "file"]


def test_an_unknown_layout_is_refused(monkeypatch):
    monkeypatch.setenv("EXCHRISK_LAYOUT", "broad")
    with pytest.raises(InputError, match="wide or narrow"):
        is_wide()


def test_sizes_are_padded_on_the_host():
    assert [size_class(n, 24, 64) for n in (64, 128, 129)] == [64, 128, 256]
    array = jnp.array([[1.0, 2.0]])
    with no_compilation():
        assert padded(array, 3, None, axis=1).tolist() == [[1, 2, 2]]
        assert padded(array, 2).tolist() == [[1, 2], [0, 0]]


def test_a_few_parts_at_a_time_keep_their_order():
    under_way, counts = set(), []

    def part(j):
        under_way.add(j)
        for _ in range(j % 3):
            yield from together([together([])])
        counts.append(len(under_way))
        under_way.remove(j)
        return j

    assert run_cell(few_at_a_time(map(part, range(20)), 4)) == list(range(20))
    assert max(counts) == 4
