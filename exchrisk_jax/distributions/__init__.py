"""Loss distributions, the risk measures of each, distortions, and orders between them."""

from exchrisk_jax.distributions._atomic import Discrete, Empirical, Lattice
from exchrisk_jax.distributions._base import Distribution
from exchrisk_jax.distributions._comonotonic import Bounds, ComonotonicSum, scalar_product_bounds
from exchrisk_jax.distributions._distortions import (
    BetaDistortion,
    Distortion,
    ProportionalHazard,
    Wang,
)
from exchrisk_jax.distributions._elliptical._generators import (
    ExponentialPowerGenerator,
    GeneralisedStudentGenerator,
    Generator,
    LaplaceGenerator,
    LaplaceMixtureGenerator,
    LogisticGenerator,
    NormalGenerator,
    StudentGenerator,
)
from exchrisk_jax.distributions._elliptical._multivariate import MultivariateElliptical
from exchrisk_jax.distributions._elliptical._univariate import Elliptical, LogElliptical
from exchrisk_jax.distributions._gaussian import Lognormal, Normal
from exchrisk_jax.distributions._inverse_gamma import InverseGamma
from exchrisk_jax.distributions._mixture import Mixture
from exchrisk_jax.distributions._orders import (
    OrderCheck,
    convex_order,
    stochastic_order,
    stop_loss_order,
)

__all__ = [
    "BetaDistortion",
    "Bounds",
    "ComonotonicSum",
    "Discrete",
    "Distortion",
    "Distribution",
    "Elliptical",
    "Empirical",
    "ExponentialPowerGenerator",
    "GeneralisedStudentGenerator",
    "Generator",
    "InverseGamma",
    "LaplaceGenerator",
    "LaplaceMixtureGenerator",
    "Lattice",
    "LogElliptical",
    "LogisticGenerator",
    "Lognormal",
    "Mixture",
    "MultivariateElliptical",
    "Normal",
    "NormalGenerator",
    "OrderCheck",
    "ProportionalHazard",
    "StudentGenerator",
    "Wang",
    "convex_order",
    "scalar_product_bounds",
    "stochastic_order",
    "stop_loss_order",
]
