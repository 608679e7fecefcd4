"""Every row that can be computed for one triangle, and the cause of each that cannot."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from exchrisk_jax import _runtime, cashflows, reserving
from exchrisk_jax._runtime import Progress, Steps, together
from exchrisk_jax.cashflows import PresentValue
from exchrisk_jax.errors import AccuracyError, InputError
from exchrisk_jax.montecarlo import Run, Stream, Tally
from exchrisk_jax.result import Row
from exchrisk_jax.studies._reserve._bounds import bound_rows
from exchrisk_jax.studies._shared._measures import (
    Questions,
    finite_rows,
    named_rows,
)
from exchrisk_jax.studies._shared._simulation import Settings, simulated_rows

_UNSTABLE = 3.0
_MIN_FOR_AN_ORIGIN = 4096
_ORIGINS_AT_ONCE = 32

RowsAndWarnings = tuple[list[Row], list[str]]


def fit_model(
    triangle: reserving.Triangle, model: str, predictor: str, dispersion: str | None
) -> reserving.Fit:
    if model == "lognormal":
        return reserving.lognormal(triangle, predictor=predictor)
    return reserving.glm(triangle, model, predictor=predictor, dispersion=dispersion)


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

    def reserve(self, fit: reserving.Fit, origin: str | None = None) -> PresentValue:
        return fit.reserve(self.returns, origin=origin, timing=self.timing, variant=self.variant)

    def bootstrap_words(self) -> np.ndarray:
        """Two random words. Hashing the seed keeps their stream apart from the simulation's."""
        return np.random.SeedSequence(self.settings.seed).generate_state(2)

    def bootstrap(self, fit: Any, *, by_origin: bool) -> Steps[list[Run]]:
        """The predictive bootstrap of the total, and then of each origin if that is asked."""
        model = reserving.PredictiveBootstrap(fit, self.returns, timing=self.timing)
        parts = 1 + len(fit.triangle.origins) if by_origin else 1
        tallies = [Tally(*map(np.array, self.asked), option="replicates") for _ in range(parts)]

        def take(drawn: np.ndarray) -> None:
            for tally, losses in zip(tallies, [drawn.sum(axis=0), *drawn], strict=False):
                tally.add(np.sort(losses))

        yield from model._steps(self.bootstrap_words(), self.replicates, take)
        return [tally.run() for tally in tallies]


def with_progress(
    parts: Sequence[Steps[Any]], at_once: int, progress: Progress | None
) -> Steps[list[Any]]:
    """The results of `parts`, of which a few run side by side. `progress` hears of each."""
    done = 0

    def counted(part: Steps[Any]) -> Steps[Any]:
        nonlocal done
        result = yield from part
        done += 1
        if progress:
            progress(done, len(parts))
        return result

    return _runtime.few_at_a_time(map(counted, parts), at_once)


class Analysis:
    """The `rows` and `warnings` of one triangle, once its `steps` have run.

    Its `fit` is None if the model has none. A triangle that is `alone` also has rows by origin, and
    shares its fit with the other cells of a sweep. One among many does not, so its fit is freed.
    """

    def __init__(self, plan: Plan, triangle: reserving.Triangle, *, alone: bool) -> None:
        self.plan, self.triangle, self.alone = plan, triangle, alone
        self.rows: list[Row] = []
        self.warnings: list[str] = []
        # Those warnings that ask for more draws. They are alike for every triangle of a file.
        self.sampling_warnings: set[str] = set()
        self.fit: reserving.Fit | None = None
        self._parts = [None, *triangle.origins] if alone else [None]

    def steps(self, progress: Progress | None = None) -> Steps[None]:
        plan = self.plan
        self._remarks()
        with self._attempt("the chain ladder is"):
            self._chain_ladder()
        with self._attempt(f"the {plan.model} model is"):
            self.fit = self.fitted()
        if self.fit is None:
            return
        jobs = [_or_warning(f"the {plan.model} model is", self._model(self.fit, progress))]
        if plan.replicates:
            bootstrap = self._predictive if plan.variant == "process" else self._published
            jobs.append(_or_warning("the bootstrap is", bootstrap(self.fit)))
        for rows, warnings in (yield from together(jobs)):
            self.rows += rows
            self.warnings += warnings
        # The blend has the model's exact standard deviation.
        sds = {row.method: row.value for row in self.rows if row[1:4] == ("sd", None, None)}
        if sds.get("bootstrap", 0) > _UNSTABLE * sds.get("blend", 0) > 0:
            self.warnings.append(
                "the bootstrap is unstable, as resampled claims come close to zero: a few "
                "replicates drive its mean, sd and TVaR, and their errors are not reliable"
            )

    def fitted(self) -> reserving.Fit:
        """The fit of the plan's model, or the error that prevents it."""
        plan = self.plan
        return self._shared(fit_model, self.triangle, plan.model, plan.predictor, plan.dispersion)

    def _shared(self, fn: Callable[..., Any], *args: Any) -> Any:
        return _runtime.once(fn, *args) if self.alone else fn(*args)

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
        ladder = self._shared(reserving.chain_ladder, self.triangle)
        means, errors = [ladder.total, *ladder.reserves], [ladder.total_error, *ladder.errors]
        for part, mean, error in zip(self._parts, means, errors, strict=False):
            moments = (("mean", mean), ("sd", error + 0 * float(mean)))
            self.rows += [
                Row("chain-ladder", m, None, part, float(x)) for m, x in moments if math.isfinite(x)
            ]
        self.warnings += ladder.notes

    def _model(self, fit: reserving.Fit, progress: Progress | None) -> Steps[RowsAndWarnings]:
        parts = [self._part(fit, origin) for origin in self._parts]
        by_part = yield from with_progress(parts, min(len(parts), _ORIGINS_AT_ONCE), progress)
        rows, lost = finite_rows((row for each, _ in by_part for row in each), "in float64")
        return rows, [*dict.fromkeys(w for _, each in by_part for w in each), *lost]

    def _part(self, fit: reserving.Fit, origin: str | None) -> Steps[RowsAndWarnings]:
        """The bounds and the simulation of one origin, or of the total."""
        model: Any = self.plan.reserve(fit, origin)._padded()
        asked, settings = self.plan.asked, self.plan.settings

        def bounds() -> Steps[list[Row]]:
            rows = yield from bound_rows(model, asked, origin)
            if self.alone:
                # These need a slow import, which here overlaps with the simulation's kernels.
                _runtime.once(fit_rows, fit)
            return rows

        if not settings.paths:
            return (yield from bounds()), []
        if origin is not None:
            paths = min(settings.paths, 1 << 16) if settings.precision else settings.paths
            if settings.method == "auto" and model._can_condition():
                paths = max(paths // 16, min(paths, _MIN_FOR_AN_ORIGIN))
            settings = settings._replace(paths=paths, precision=None)
        jobs: list[Steps[Any]] = [settings.steps(model, asked), bounds()]
        run, rows = yield from together(jobs)
        self.sampling_warnings.update(run.warnings)
        warnings = list(run.warnings) if origin is None else []
        return rows + simulated_rows(run, asked, part=origin), warnings

    def _predictive(self, fit: reserving.Fit) -> Steps[RowsAndWarnings]:
        runs = yield from self.plan.bootstrap(fit, by_origin=self.alone)
        rows = [
            row
            for part, run in zip(self._parts, runs, strict=True)
            for row in simulated_rows(run, self.plan.asked, "bootstrap", part)
        ]
        self.sampling_warnings.update(runs[0].warnings)
        return rows, list(runs[0].warnings)

    def _published(self, fit: Any) -> Steps[RowsAndWarnings]:
        plan, levels, rows = self.plan, self.plan.asked.levels, []
        stream = Stream(plan.bootstrap_words(), "threefry2x32")
        refitted = yield from reserving.refitted_quantiles(
            fit, plan.returns, stream, np.array(levels), plan.replicates, plan.timing
        )
        for level, values in zip(levels, np.sort(refitted.T), strict=True):
            tally = Tally(np.array([0.025, 0.5, 0.975]), np.zeros(0))
            tally.add(values)
            for name, value, error in zip(
                ("2.5%", "50%", "97.5%"), *tally.run().quantile, strict=True
            ):
                rows.append(
                    Row(f"lower-refitted-{name}", "VaR", level, None, float(value), float(error))
                )
        return rows, []


def _or_warning(what: str, job: Steps[RowsAndWarnings]) -> Steps[RowsAndWarnings]:
    try:
        return (yield from job)
    except (InputError, AccuracyError) as error:
        return [], [f"{what} left out: {error}"]


def fit_rows(fit: reserving.Fit) -> list[Row]:
    """The model's dispersion, goodness of fit and expected payments."""
    named: dict[str, Any] = {"dispersion": fit.dispersion}
    if isinstance(fit, reserving.GlmFit):
        named |= {
            "pearson-dispersion": fit.pearson_dispersion,
            "deviance-dispersion": fit.deviance_dispersion,
            "bias": fit.bias[fit.triangle.future].sum(),
        }
    elif isinstance(fit, reserving.LognormalFit):
        named |= fit.estimators()
    named |= dict(zip(("R-squared", "AIC", "BIC", "normality-p"), fit.diagnostics(), strict=True))
    rows = named_rows(fit.model, {k: v for k, v in named.items() if math.isfinite(v)})
    payments = enumerate(fit.expected_payments().tolist(), start=1)
    return rows + [Row(fit.model, "payment", None, f"period {k}", x) for k, x in payments]
