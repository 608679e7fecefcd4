"""Mixing laws fitted to a default history by maximum likelihood."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from exchrisk_jax import _runtime, numerics
from exchrisk_jax._options import MAX_OBLIGORS
from exchrisk_jax.credit._count._log_density_table import arrange, tabulate
from exchrisk_jax.credit._count._log_pmf import log_pmf
from exchrisk_jax.credit._estimation._moments import checked_history, estimate_moments
from exchrisk_jax.credit._mixing._atomic import Comonotonic, Discrete, Independent
from exchrisk_jax.credit._mixing._custom import _UserLaw
from exchrisk_jax.credit._mixing._law import MixingLaw, checked_law
from exchrisk_jax.errors import AccuracyError, InputError
from exchrisk_jax.numerics import Jet, push_jet

_MAX_STEPS = 80
_MAX_RHO = 1 - 1e-7


class Fit(NamedTuple):
    """The maximum-likelihood law.

    `values` and `stderr` hold pd, rho and the law's parameters. A maximum on the `boundary`,
    where rho is 0 or 1, has no standard error but that of pd.
    """

    law: MixingLaw
    loglik: float
    aic: float
    values: dict[str, float]
    stderr: dict[str, float]
    boundary: bool


class _Years(NamedTuple):
    """Cohorts, padded with empty ones, and a bound on their size."""

    n: np.ndarray
    k: np.ndarray
    max_size: int


def _years(obligors: ArrayLike, defaults: ArrayLike) -> _Years:
    n, k = checked_history(obligors, defaults)
    if n.max(initial=0) > MAX_OBLIGORS:
        raise InputError(f"a cohort may have {MAX_OBLIGORS:,} obligors, but one has {n.max():,.0f}")
    max_size = 10 ** (2 * math.ceil(math.log10(max(n.max(initial=0), 1e4)) / 2))
    n, k = (np.pad(x[n > 0], (0, -(n > 0).sum() % 32)) for x in (n, k))
    return _Years(n, k, max_size)


def log_likelihood(law: MixingLaw, obligors: ArrayLike, defaults: ArrayLike) -> Array:
    """The log-probability of each year's defaults among its obligors, summed.

    >>> from exchrisk_jax import credit
    >>> round(float(log_likelihood(credit.Beta(1, 1), [9], [4])), 9)
    -2.302585093
    """
    years = _years(obligors, defaults)
    return checked_law(law)._evaluate(lambda law: _log_likelihood(law, *years))


def _log_likelihood(law: MixingLaw, n: Any, k: Any, max_size: int) -> Array:
    density, atoms, weight = law._parts(max_size)
    return _from_parts(None if density is None else tabulate(density), atoms, weight, n, k)


@jax.jit
def _from_parts(samples: Any, atoms: Any, weight: Array, n: Array, k: Array) -> Array:
    size, logs = jnp.maximum(n, 1.0), []
    if samples is not None:
        table = arrange(samples, weight)
        smooth = jax.vmap(lambda k, n: log_pmf(table, k[None], jnp.zeros(1), n, jnp.ones(1, bool)))
        logs.append(_runtime.spoil(smooth(k, size), table.ok))
    if atoms is not None:
        count = atoms.weights.size
        used = (jnp.arange(count) < (count if atoms.used is None else atoms.used)) & (
            atoms.weights > 0
        )
        log_binomials = numerics.log_binomial_pmf(
            k[:, None], size[:, None], atoms.theta[None], atoms.complement[None]
        )
        logs.append(
            jnp.where(
                used[None],
                log_binomials + jnp.log(jnp.where(used, atoms.weights, 1.0))[None],
                -jnp.inf,
            )
        )
    terms = jnp.concatenate(logs, axis=1)
    top = lax.stop_gradient(jnp.maximum(terms.max(axis=1), -1e300))
    # The second derivative of a negligible term may overflow.
    terms = jnp.where(terms < top[:, None] - 60, -jnp.inf, terms)
    return jnp.sum(top + jnp.log(jnp.exp(terms - top[:, None]).sum(axis=1)), where=n > 0)


def fit(family: type[MixingLaw], obligors: ArrayLike, defaults: ArrayLike, **fixed: Any) -> Fit:
    """Maximise the likelihood. Standard errors come from the autodiff Hessian.

    The search is a Python loop on the host, so it cannot be traced. It alternates a Newton step on
    the exact Hessian with a secant correction from optax's L-BFGS, and backtracks along each.

    A law of your own may have any number of parameters, of which some may be `fixed` by name.

    >>> from exchrisk_jax import credit
    >>> estimate = fit(credit.Independent, [100, 300], [2, 6])
    >>> round(estimate.values["pd"], 9), round(estimate.stderr["pd"], 9)
    (0.02, 0.007)
    """
    if not (isinstance(family, type) and issubclass(family, MixingLaw)) or family is Discrete:
        raise InputError(
            f"`family` must be a class of mixing law with parameters, not {family!r:.60}"
        )
    if fixed and not (issubclass(family, _UserLaw) and fixed.keys() < family._domains().keys()):
        raise InputError(f"{family.__name__} cannot hold `{min(fixed)}` fixed and fit the rest")
    moments, years = estimate_moments(obligors, defaults), _years(obligors, defaults)
    count = 1 if family in (Independent, Comonotonic) else 2
    count = len(family._domains()) - len(fixed) if issubclass(family, _UserLaw) else count
    limits = [_limit(kind, years, count) for kind in (Independent, Comonotonic)]
    if family in (Independent, Comonotonic):
        limit_fit = limits[family is Comonotonic]
        if limit_fit.loglik == -math.inf:
            raise InputError("this history is impossible for the comonotonic law")
        return limit_fit._replace(boundary=False)

    held = tuple(sorted((name, float(value)) for name, value in fixed.items()))

    evaluate = functools.partial(_expansion, family=family, held=held, years=years)
    best, min_rho = max(limits, key=lambda limit: limit.loglik), max(1e-12, 1e-7 / years.n.max())

    def at_limit(rho: float, loglik: float, gain: float) -> bool:
        """Near rho = 0, a likelihood that rises straight to its limit need not be followed."""
        gap = limits[0].loglik - loglik
        straight = rho * years.n.max() < 0.1 and abs(gain - gap) < 0.02 * gap
        return straight or not min_rho < rho < _MAX_RHO

    starts = _starts(family, moments.pd, moments.rho, years, fixed)
    x, ((loglik, gradient, hessian), (named, jacobians, _)), ended = _maximise(
        evaluate, starts, at_limit
    )
    has_limits = not issubclass(family, _UserLaw) or ended
    if has_limits and not loglik > best.loglik + 1e-7:
        if issubclass(family, _UserLaw):
            return best
        law = family.calibrate(best.values["pd"], best.values["rho"])
        return best._replace(
            law=law, values=best.values | {k: float(v) for k, v in law.parameters.items()}
        )
    definite = np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian).max() < 0
    if not (definite and gradient @ np.linalg.solve(-hessian, gradient) < 1e-8):
        raise AccuracyError(f"the likelihood of {family.__name__} has no clear maximum")
    errors = {name: math.sqrt(d @ np.linalg.solve(-hessian, d)) for name, d in jacobians.items()}
    law = _build(jnp.asarray(x), family, held)
    names = ["pd", "rho", *law.parameters]
    values = {name: float(named[name]) for name in names}
    return Fit(
        law,
        float(loglik),
        2 * (count - float(loglik)),
        values,
        {k: errors[k] for k in names},
        False,
    )


def _limit(family: Any, years: _Years, count: int) -> Fit:
    """The independent or the comonotonic fit, which have closed forms."""
    n, k = (years.n, years.k) if family is Independent else (years.n > 0, years.k > 0)
    pd = float(k.sum() / n.sum())
    law = family(pd)
    loglik = float(_log_likelihood(law, *years))
    values, error = {"pd": pd, "rho": float(law.rho)}, math.sqrt(pd * (1 - pd) / n.sum())
    return Fit(law, loglik, 2 * (count - loglik), values, {"pd": error}, True)


def _build(x: Array, family: Any, held: tuple[tuple[str, float], ...]) -> MixingLaw:
    if not issubclass(family, _UserLaw):
        return family.calibrate(*numerics.logistic(x))
    free = ((name, domain) for name, domain in family._domains().items() if name not in dict(held))
    free_values = {
        name: _runtime.interval(domain).from_real(x[j]) for j, (name, domain) in enumerate(free)
    }
    return family(**free_values, **dict(held))


@functools.partial(_runtime.small_kernel, static=(1, 2, 3))
def _law_jet(x: Jet, family: Any, held: Any, max_size: int) -> Jet:
    def parts(x: Array) -> Any:
        law = _build(x, family, held)
        return law._parts(max_size), {"pd": law.pd, "rho": law.rho, **law.parameters}

    return push_jet(parts, x)


@functools.partial(_runtime.small_kernel, most=math.inf)
def _samples_jet(density: Jet) -> Jet:
    return push_jet(tabulate, density)


@functools.partial(_runtime.small_kernel, most=math.inf)
def _likelihood_jet(parts: Jet, n: Array, k: Array) -> Jet:
    return push_jet(lambda law_parts: _from_parts(*law_parts, n, k), parts)


def _expansion(x: np.ndarray, family: Any, held: Any, years: _Years) -> tuple[Jet, Jet]:
    """The log-likelihood, and the named values."""
    law = _law_jet(Jet.of_parameters(x), family, held, years.max_size)
    parts = law.part(lambda pair: pair[0])
    if parts.value.density is not None:
        samples = _samples_jet(parts.part(lambda law_parts: law_parts.density))
        parts = Jet._make(
            law_parts._replace(density=s) for law_parts, s in zip(parts, samples, strict=True)
        )
    loglik = _likelihood_jet(parts, *jax.device_put((years.n, years.k)))
    return jax.device_get((loglik, law.part(lambda pair: pair[1])))


def _starts(
    family: Any, pd: float, rho: float, years: _Years, fixed: dict[str, Any]
) -> list[np.ndarray]:
    start_rho = min(max(rho, 0.1 / years.n.max()), 0.9)
    if not issubclass(family, _UserLaw):
        rhos = np.minimum(start_rho * np.array([1, 0.1, 10, 100]), 0.95)
        return [np.log([pd / (1 - pd), r / (1 - r)]) for r in rhos]
    domains = {k: _runtime.interval(d) for k, d in family._domains().items() if k not in fixed}
    given = family.start(np.float64(pd), np.float64(start_rho))
    x = np.array([d.to_real(given[name]) if name in given else 0.0 for name, d in domains.items()])
    others = {name: d.from_real(x[j]) for j, (name, d) in list(enumerate(domains.items()))[:-2]}
    try:
        calibrated = family.calibrate(pd, start_rho, **fixed, **others).parameters
    except InputError:
        return [x]
    return [x, np.array([d.to_real(calibrated[name]) for name, d in domains.items()])]


@functools.cache
def _solver() -> Any:
    import optax

    solver = optax.lbfgs(linesearch=None, scale_init_precond=False, learning_rate=1.0)
    return jax.jit(solver.init), jax.jit(solver.update)


def _maximise(
    evaluate: Callable[[np.ndarray], Any], starts: list[np.ndarray], at_limit: Callable[..., bool]
) -> Any:
    """Newton's method with backtracking, in which every second step is a quasi-Newton one.

    Even steps whiten the coordinates by the Hessian, so that the gradient there is the Newton step.
    Odd steps keep those coordinates, and take their direction from one L-BFGS update. It gives the
    point, `evaluate` there, and whether it stopped `at_limit(rho, loglik, gain)`.
    """
    x, expansion = max(
        ((x, evaluate(x)) for x in starts),
        key=lambda pair: np.nan_to_num(pair[1][0][0], nan=-np.inf),
    )
    init, update = _solver()
    for step in range(_MAX_STEPS):
        (value, gradient, hessian), (named, _, _) = expansion
        if not np.isfinite(hessian).all():
            return x, expansion, at_limit(named["rho"], value, 0.0)
        curvatures, axes = np.linalg.eigh(-hessian)
        whitening = axes / np.sqrt(np.maximum(np.abs(curvatures), 1e-12))
        if at_limit(named["rho"], value, gain := np.sum((gradient @ whitening) ** 2)):
            return x, expansion, True
        if gain < 1e-18:
            break
        if step % 2 == 0:
            basis, position = whitening, np.zeros(x.size)
            state = init(position)
        move, state = update(-gradient @ basis, state, position)
        move = np.asarray(move) if gradient @ basis @ move > 0 else gradient @ basis
        move = move / max(np.abs(basis @ move).max() / 2, 1)
        for _ in range(12):
            if (trial := evaluate(x + basis @ move))[0][0] >= value - 1e-12 * abs(value):
                x, position, expansion = x + basis @ move, position + move, trial
                break
            move = move / 3
        else:
            if step % 2 == 0:
                break
    return x, expansion, False
