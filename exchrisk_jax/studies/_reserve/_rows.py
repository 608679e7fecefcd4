"""Every row that can be computed for one triangle, and the cause of each that cannot."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from exchrisk_jax import _runtime, cashflows, reserving
from exchrisk_jax._runtime import Progress, in_order, run_tasks
from exchrisk_jax.cashflows import PresentValue, blend
from exchrisk_jax.distributions import FactorSums
from exchrisk_jax.errors import AccuracyError, InputError
from exchrisk_jax.montecarlo import Tally
from exchrisk_jax.result import Row
from exchrisk_jax.studies._shared._measures import Questions, finite_rows, measures, named_rows
from exchrisk_jax.studies._shared._simulation import Settings, simulated_rows

BOUNDS = ("lower", "blend", "upper")
BLOCK = 2048
_UNSTABLE = 3.0
_MIN_FOR_AN_ORIGIN = 4096


class Plan(NamedTuple):
    """What is done to each triangle."""

    model: str
    predictor: str
    dispersion: str | None
    variant: str
    timing: str
    returns: cashflows.Returns
    asked: Questions
    settings: Settings
    replicates: int

    def fit(self, triangle: reserving.Triangle) -> reserving.Fit:
        if self.model == "lognormal":
            return reserving.lognormal(triangle, predictor=self.predictor)
        return reserving.glm(
            triangle, self.model, predictor=self.predictor, dispersion=self.dispersion
        )

    def reserve(self, fit: reserving.Fit, origin: str | None = None) -> PresentValue:
        return fit.reserve(self.returns, origin=origin, timing=self.timing, variant=self.variant)

    def bootstrap(self, fit: Any) -> reserving.PredictiveBootstrap:
        return reserving.PredictiveBootstrap(fit, self.returns, timing=self.timing)

    def bootstrap_key(self) -> Array:
        return jax.random.fold_in(jax.random.key(self.settings.seed), 2**32 - 1)


@_runtime.stored_kernel
def bound_measures(model: PresentValue, levels: np.ndarray, retentions: np.ndarray) -> Array:
    """The measures of each of `BOUNDS`.

    As three mixtures of the same two laws they share a kernel.
    """
    lower, upper = model.lower(), model.upper()
    ends = (FactorSums.mixed([lower, upper], jnp.array(w)) for w in ([1.0, 0.0], [0.0, 1.0]))
    laws = next(ends), blend(lower, upper, model.variance()), next(ends)
    stacked = jax.tree.map(lambda *x: jnp.stack(x), *laws)
    return lax.map(lambda law: measures(law, levels, retentions), stacked)


RowsAndWarnings = tuple[list[Row], list[str]]


class Analysis:
    """The `rows` and `warnings` of one triangle. Its `fit` is None if the model has none."""

    def __init__(
        self,
        plan: Plan,
        triangle: reserving.Triangle,
        *,
        by_origin: bool,
        progress: Progress | None = None,
    ) -> None:
        self.plan = plan
        self.triangle = triangle
        self.rows: list[Row] = []
        self.warnings: list[str] = []
        # Those warnings that ask for more draws. They are alike for every triangle of a file.
        self.sampling_warnings: set[str] = set()
        self.fit: reserving.Fit | None = None
        self._parts = [None, *triangle.origins] if by_origin else [None]
        self._remarks()
        with self._attempt("the chain ladder is"):
            self._chain_ladder()
        with self._attempt(f"the {plan.model} model is"):
            self.fit = plan.fit(triangle)
        if (fit := self.fit) is None:
            return

        def bounds() -> RowsAndWarnings:
            by_part = run_tasks(
                lambda part: self._bounds(fit, part),
                self._parts,
                together=by_origin,
                alone=1,
                progress=progress,
            )
            rows, lost = finite_rows((row for each, _ in by_part for row in each), "in float64")
            return rows, [*dict.fromkeys(w for _, each in by_part for w in each), *lost]

        jobs: dict[str, Callable[[], RowsAndWarnings]] = {f"the {plan.model} model is": bounds}
        if plan.replicates:
            bootstrap = self._predictive if plan.variant == "process" else self._published
            jobs["the bootstrap is"] = lambda: bootstrap(fit)

        def attempt(what: str) -> RowsAndWarnings:
            try:
                return jobs[what]()
            except (InputError, AccuracyError) as error:
                return [], [f"{what} left out: {error}"]

        for rows, warnings in run_tasks(attempt, list(jobs), together=by_origin, progress=None):
            self.rows += rows
            self.warnings += warnings

    @contextlib.contextmanager
    def _attempt(self, what: str) -> Iterator[None]:
        try:
            yield
        except (InputError, AccuracyError) as error:
            self.warnings.append(f"{what} left out: {error}")

    def _remarks(self) -> None:
        triangle = self.triangle
        if not triangle.future.any():
            self.warnings.append(
                "every cell has a value, so nothing is left to pay; if zeros stand for the "
                "future, blank them"
            )
        for cells, remark in (
            (
                triangle._overdue,
                "is due already but has no value, so it and its like are paid in the next period",
            ),
            (
                triangle._unknown,
                "has no increment, so it and its like are estimated from the others",
            ),
        ):
            self.warnings += [
                f"{triangle._place(i, j)} {remark}" for i, j in np.argwhere(cells)[:1]
            ]

    def _chain_ladder(self) -> None:
        ladder = reserving.chain_ladder(self.triangle)
        means, errors = [ladder.total, *ladder.reserves], [ladder.total_error, *ladder.errors]
        for part, mean, error in zip(self._parts, means, errors, strict=False):
            moments = (("mean", mean), ("sd", error + 0 * float(mean)))
            self.rows += [
                Row("chain-ladder", m, None, part, float(x)) for m, x in moments if math.isfinite(x)
            ]
        self.warnings += ladder.notes

    def _bounds(self, fit: reserving.Fit, origin: str | None) -> RowsAndWarnings:
        plan, model = self.plan, self.plan.reserve(fit, origin)
        by_method = bound_measures(model, *map(np.array, plan.asked)).tolist()
        rows = [
            Row(method, *key, origin, value)
            for method, values in zip(BOUNDS, by_method, strict=True)
            for key, value in zip(plan.asked.measures(), values, strict=True)
        ]
        settings = plan.settings
        if not settings.paths:
            return rows, []
        if origin is not None:
            paths = min(settings.paths, 1 << 16) if settings.precision else settings.paths
            if settings.method == "auto" and model._conditioned() is not None:
                paths = max(paths // 16, min(paths, _MIN_FOR_AN_ORIGIN))
            settings = settings._replace(paths=paths, precision=None)
        run = settings.run(model, plan.asked)
        self.sampling_warnings.update(run.warnings)
        warnings = list(run.warnings) if origin is None else []
        return rows + simulated_rows(run, plan.asked, part=origin), warnings

    def _predictive(self, fit: reserving.Fit) -> RowsAndWarnings:
        plan, model, key = self.plan, self.plan.bootstrap(fit), self.plan.bootstrap_key()
        tallies = [Tally(*map(np.array, plan.asked), option="replicates") for _ in self._parts]

        def block(start: int) -> np.ndarray:
            drawn = np.asarray(model.by_origin(jax.random.fold_in(key, start), BLOCK))[
                :, : plan.replicates - start
            ]
            return np.sort(np.vstack([drawn.sum(axis=0), drawn])[: len(tallies)])

        for drawn in in_order(block, range(0, plan.replicates, BLOCK)):
            for tally, losses in zip(tallies, drawn, strict=True):
                tally.add(losses)
        runs = [tally.run() for tally in tallies]
        rows = [
            row
            for part, run in zip(self._parts, runs, strict=True)
            for row in simulated_rows(run, plan.asked, "bootstrap", part)
        ]
        warnings = list(runs[0].warnings)
        self.sampling_warnings.update(warnings)
        if runs[0].sd.value > _UNSTABLE * plan.reserve(fit).sd() > 0:
            warnings.append(
                "the bootstrap is unstable, as resampled claims come close to zero: a few "
                "replicates drive its mean, sd and TVaR, and their errors are not reliable"
            )
        return rows, warnings

    def _published(self, fit: Any) -> RowsAndWarnings:
        plan, rows = self.plan, []
        options = {
            "levels": plan.asked.levels,
            "replicates": plan.replicates,
            "timing": plan.timing,
        }
        refitted = reserving.quantile_bootstrap(fit, plan.returns, plan.bootstrap_key(), **options)  # type: ignore[arg-type]
        for level, values in zip(plan.asked.levels, np.sort(np.asarray(refitted).T), strict=True):
            tally = Tally(np.array([0.025, 0.5, 0.975]), np.zeros(0))
            tally.add(values)
            for name, value, error in zip(
                ("2.5%", "50%", "97.5%"), *tally.run().quantile, strict=True
            ):
                rows.append(
                    Row(f"lower-refitted-{name}", "VaR", level, None, float(value), float(error))
                )
        return rows, []

    def fit_rows(self) -> list[Row]:
        """The model's dispersion, goodness of fit and expected payments."""
        fit = self.fit
        assert fit is not None
        named: dict[str, Any] = {"dispersion": fit.dispersion}
        if isinstance(fit, reserving.GlmFit):
            named |= {
                "pearson-dispersion": fit.pearson_dispersion,
                "deviance-dispersion": fit.deviance_dispersion,
                "bias": fit.bias[self.triangle.future].sum(),
            }
        elif isinstance(fit, reserving.LognormalFit):
            named |= fit.estimators()
        named |= dict(
            zip(("R-squared", "AIC", "BIC", "normality-p"), fit.diagnostics(), strict=True)
        )
        rows = named_rows(fit.model, {k: v for k, v in named.items() if math.isfinite(v)})
        payments = enumerate(fit.expected_payments().tolist(), start=1)
        return rows + [Row(fit.model, "payment", None, f"period {k}", x) for k, x in payments]
