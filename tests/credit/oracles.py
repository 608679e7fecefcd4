"""The pmf in mpmath, from the definitions and with its own calibration."""

import mpmath as mp

from exchrisk_jax import credit

FAMILIES = {
    "frechet": credit.Frechet,
    "beta": credit.Beta,
    "gamma": credit.Gamma,
    "stable": credit.Stable,
    "gamma-hazard": credit.GammaHazard,
    "stable-hazard": credit.StableHazard,
    "log-hazard": credit.LogHazard,
    "probit": credit.Probit,
    "logit": credit.Logit,
}


def _solved(moment, target, start):
    """`moment` at the parameter for which its second value is `target`."""
    x = mp.log(start)
    root = mp.findroot(lambda x: moment(mp.exp(x), 2) / target - 1, (x, x + 1e-9), verify=False)
    assert abs(moment(mp.exp(root), 2) / target - 1) < mp.mpf(10) ** -40
    return lambda k: moment(mp.exp(root), k)


def joint_probabilities(name, law, pd, rho):
    """z_k for an Archimedean law, or the probability that k obligors survive under a hazard law."""
    q = 1 - mp.mpf(pd) if name.endswith("hazard") else mp.mpf(pd)
    z2 = q * (q + rho * (1 - q))
    if name.startswith("stable"):
        return lambda k: q ** (mp.mpf(k) ** mp.log(mp.log(z2) / mp.log(q), 2))
    if name.startswith("gamma"):
        return _solved(lambda a, k: (1 + k * (q**-a - 1)) ** (-1 / a), z2, float(law.alpha))

    def frank(t, k):
        # 1 - g x^k, where 1 - g = exp(-t) and x = 1 - gap, without forming g or x.
        gap = mp.exp(-t * q) * mp.expm1(-t * (1 - q)) / mp.expm1(-t)
        log_power = k * mp.log1p(-gap)
        return -mp.log(mp.exp(log_power - t) - mp.expm1(log_power)) / t

    return _solved(frank, z2, float(law.param))


def alternating_pmf(name, law, pd, rho, n):
    """Every P(N = k), by the sum that cancels, with enough digits to spare."""
    with mp.workdps(n // 2 + 120):
        row, probs = list(map(joint_probabilities(name, law, pd, rho), range(n + 1))), []
        for k in range(n, -1, -1):
            probs.append(float(mp.binomial(n, k) * row[-1]))
            row = [row[j] - row[j + 1] for j in range(k)]
    return probs if name.endswith("hazard") else probs[::-1]


def beta_pmf(pd, rho, n, k):
    with mp.workdps(50):
        size = 1 / mp.mpf(rho) - 1
        a, b = pd * size, (1 - mp.mpf(pd)) * size
        return float(mp.binomial(n, k) * mp.beta(a + k, b + n - k) / mp.beta(a, b))


def normal_pattern(name, law, k, m):
    """E[Theta^k (1 - Theta)^m] for a probit or logit law, by quadrature over the factor."""
    link = mp.ncdf if name == "probit" else lambda x: 1 / (1 + mp.exp(-x))
    mu, sigma = mp.mpf(float(law.mu)), mp.mpf(float(law.sigma))

    def integrand(z):
        return link(mu + sigma * z) ** k * link(-mu - sigma * z) ** m * mp.npdf(z)

    breakpoints = [(x / 2 - mu) / sigma for x in (-80, -32, -16, *range(-10, 11), 16, 32, 80)]
    edges = sorted([*range(-16, 17, 2), *(z for z in breakpoints if abs(z) < 16)])
    scale = max(map(integrand, edges))
    return scale * mp.quad(lambda z: integrand(z) / scale, edges, method="gauss-legendre")
