"""The CPU peers of `devices --bench`: the same results by well-written NumPy and SciPy."""

import numpy as np

_BLOCK = 4096  # Paths that stay in a processor's cache.


def beta_binomial_pmfs(n: int, pd: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """A row of P(N = k) for each pd and rho, from one vectorised call."""
    from scipy import stats

    size = 1 / rho[:, None] - 1
    return stats.betabinom.pmf(np.arange(n + 1), n, pd[:, None] * size, (1 - pd[:, None]) * size)


def provision_paths(paths: int, seed: int, years: int, mu: float, sigma: float) -> np.ndarray:
    """Present values of 1 a year under normal log-returns, with every step done in place."""
    random, losses = np.random.default_rng(seed), np.empty(paths)
    steps, ones = np.empty((_BLOCK, years)), np.ones(years)
    for start in range(0, paths, _BLOCK):
        random.standard_normal(out=steps)
        steps *= -sigma
        steps -= mu
        losses[start : start + _BLOCK] = (
            np.exp(np.cumsum(steps, axis=1, out=steps), out=steps) @ ones
        )
    return losses


def tvar_of_sample(losses: np.ndarray, level: float) -> tuple[float, float]:
    """TVaR and its standard error, which is that of the mean excess over VaR."""
    var = np.quantile(losses, level)
    excess = np.maximum(losses - var, 0) / (1 - level)
    return float(var + excess.mean()), float(excess.std() / np.sqrt(losses.size))


def comonotonic_tvars(years: int, mu: np.ndarray, sigma: np.ndarray, level: float) -> np.ndarray:
    """TVaR of the upper bound of such a provision, for each mu and sigma, in closed form."""
    from scipy import special

    times = np.arange(1, years + 1)
    sds = sigma[:, None] * np.sqrt(times)
    means = np.exp(sds**2 / 2 - mu[:, None] * times)
    return (means * special.ndtr(sds - special.ndtri(level))).sum(axis=1) / (1 - level)
