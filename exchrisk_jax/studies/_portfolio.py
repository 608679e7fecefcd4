"""The portfolio study: the exact loss on a heterogeneous book, beside its approximations."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np

from exchrisk_jax import credit, files
from exchrisk_jax._options import Number, PortfolioOptions, command_function
from exchrisk_jax._runtime import Progress, refuse_traced, run_tasks
from exchrisk_jax._text import figure, percent
from exchrisk_jax.credit import ACCURACY
from exchrisk_jax.distributions import Distribution
from exchrisk_jax.errors import AccuracyError, InputError
from exchrisk_jax.result import Curve, Plot, Result, Row
from exchrisk_jax.studies._shared._inputs import file_name, read_file, refuse
from exchrisk_jax.studies._shared._measures import Questions, finite_rows, named_rows
from exchrisk_jax.studies._shared._simulation import Settings, simulated_rows

# Up to this many lattice points the methods run together, so that one compiles while another is
# solved. Longer lattices go one at a time, to save memory.
_MAX_SIDE_BY_SIDE = 1 << 20
_BOOK_OPTIONS = ("lgd", "scale", "scale_sheet", "pooled", "obligor", "column_units")


@command_function(PortfolioOptions)
def portfolio(options: PortfolioOptions, plots: bool, progress: Progress | None) -> Result:
    asked, settings = Questions(options.levels, options.retentions), Settings.of(options)
    model, param, unit = options.model, _param(options), options.unit
    contributions = options.contributions
    if options.severity != "fixed":
        refuse("with exponential losses", contributions=contributions)
    obligors, order, names, warnings = _read(options)
    if not obligors.fixed:
        refuse("with random losses", contributions=contributions)
    solved = credit.Portfolio(obligors, _factor(model, param), unit=unit)
    if solved.rounding_error > ACCURACY:
        advice = "lower the `unit`" if unit else "the lattice has no room for a finer one"
        warnings.append(f"the loss unit may put TVaR out by {solved.rounding_error:.1e}: {advice}")
    makers = {
        "exact": lambda: solved.exact,
        "poisson-mean": solved.poisson_mean,
        "poisson-zero": solved.poisson_zero,
        "creditrisk-plus": solved.creditrisk_plus,
        "independent": solved.independent,
        **({"comonotonic": solved.comonotonic} if obligors.fixed else {}),
    }
    curves: dict[str, tuple[Curve, Curve]] = {}

    def method_rows(method: str) -> list[Row] | str:
        try:
            law = makers[method]()
        except AccuracyError as error:
            return f"{method} is left out: {error}"
        if plots:
            curves[method] = _curves(method, law)
        return asked.rows(method, law) + _diagnostic_rows(solved, method)

    small = max(np.size(leaf) for leaf in jax.tree.leaves(solved.exact)) <= _MAX_SIDE_BY_SIDE
    outcomes = run_tasks(method_rows, list(makers), together=small, progress=progress)
    warnings += [each for each in outcomes if isinstance(each, str)]
    rows = [row for each in outcomes if not isinstance(each, str) for row in each]
    if settings.paths:
        run = settings.run(solved.model(), asked, progress)
        rows, warnings = rows + simulated_rows(run, asked), [*warnings, *run.warnings]
    for level in asked.levels if contributions else ():
        shares = solved.contributions(level)[np.argsort(order)]
        rows += [
            Row("exact", "TVaR", level, names[j], float(shares[j]))
            for j in np.argsort(-shares, kind="stable")
        ]
    rows, lost = finite_rows(rows, "in this model")
    return Result(
        command="portfolio",
        inputs={"paths": settings.paths},
        rows=rows,
        warnings=warnings + lost,
        heading=[
            _title(obligors, options),
            f"The {model} model"
            + ("" if param is None else f", where {credit.REGISTRY[model].parameter} is {param:g}"),
        ],
        summary=_summary(rows, max(asked.levels), solved),
        approximations=("poisson-mean", "poisson-zero", "creditrisk-plus"),
        part_name="obligor",
        digits=5,
        plots=_plots({method: curves[method] for method in makers if method in curves}),
    )


def _read(options: PortfolioOptions) -> tuple[credit.Book, np.ndarray, list[str], list[str]]:
    """The book, the place in the input of each of its rows, the input's names, and warnings."""
    given, severity = options.book, options.severity
    how = {name: getattr(options, name) for name in _BOOK_OPTIONS}
    if isinstance(given, credit.Book):
        refuse_traced(
            "a study has no gradient, so differentiate a `credit.Portfolio`",
            book=(given.pd, given.loss),
        )
    names, pd, loss, count, notes = read_file(files.read_book, given, options, **how)
    if isinstance(given, credit.Book) and not given.fixed:
        refuse("with a Book that has its own", severity=severity != "fixed")
        return given, np.arange(pd.size), names, []
    # One order of rows gives every digit the same for any order in the file.
    order = np.lexsort((count, loss, pd))
    book = credit.Book(pd[order], loss[order], count=count[order], severity=severity)
    return book, order, names, list(notes)


def _title(book: credit.Book, options: PortfolioOptions) -> str:
    return (
        f"Loss on {book.count.sum():,.0f} obligors in {file_name(options.book)}, with "
        f"{figure(book.count @ book.loss, 7)} at risk"
        + ("" if options.lgd is None else f" at an LGD of {percent(options.lgd)}")
        + (", in equal parts within each row" if options.pooled else "")
    )


def _param(options: PortfolioOptions) -> float | None:
    """The factor's parameter, under either of its names."""
    if options.asset_correlation is None:
        return options.param
    if options.model != "probit":
        refuse(
            f"with the {options.model} model: it is the probit model's `param`",
            asset_correlation=options.asset_correlation,
        )
    refuse("with `asset_correlation`, which is another name for it", param=options.param)
    return options.asset_correlation


def _factor(model: str, param: float | None) -> credit.Factor:
    entry = credit.REGISTRY[model]
    if entry.factor is None:
        refuse(f"with the {model} model", param=param)
        return credit.ProbitFactor(0)
    if param is None:
        if model == "probit":
            raise InputError("give `param` or `asset_correlation`, its name for the `model` probit")
        raise InputError(f"give `param`, which for the `model` {model} is {entry.parameter}")
    return entry.factor(Number(entry.domain).check("param", param))


def _diagnostic_rows(solved: credit.Portfolio, method: str) -> list[Row]:
    named: Mapping[str, float] = {}
    if method == "exact":
        named = {
            "unit": solved.unit,
            **({"tail-unit": solved.tail_unit} if solved.tail_unit != solved.unit else {}),
            "rounding-error": solved.rounding_error,
            "aliasing": solved.checks.aliasing,
        }
    elif method.startswith("poisson-"):
        bounds = solved.poisson_errors()[method.removeprefix("poisson-")]
        named = {
            "total-variation-bound": bounds.total_variation,
            "stop-loss-bound": bounds.stop_loss,
        }
    elif method == "creditrisk-plus":
        named = {"sector-variance": solved.sector_variance()}
    return named_rows(method, named)


def _summary(rows: Sequence[Row], level: float, solved: credit.Portfolio) -> str:
    tvar = {row.method: figure(row.value) for row in rows if row[1:4] == ("TVaR", level, None)}
    text = (
        f"TVaR at {percent(level)} is {tvar['exact']}, against {tvar.get('independent')} with "
        "no common factor"
    )
    if "comonotonic" in tvar:
        text += f" and {tvar['comonotonic']} at worst"
    if not solved.rounding_error and solved.tail_unit == solved.unit:
        return f"{text}. No loss was rounded."
    unit = figure(solved.unit)
    if solved.tail_unit != solved.unit:
        unit += f" ({figure(solved.tail_unit)} in the largest totals)"
    return (
        f"{text}. Losses are rounded to a unit of {unit}, with the mean kept, which "
        f"moves TVaR by about {max(solved.rounding_error, 1e-9):.0e} of itself or less."
    )


def _curves(method: str, law: Distribution) -> tuple[Curve, Curve]:
    tails = np.geomspace(0.9, 1e-6, 120)
    levels = (1 - tails).tolist()
    return Curve(method, law.quantile(levels).tolist(), tails.tolist()), Curve(
        method, levels, law.tvar(levels).tolist()
    )


def _plots(curves: Mapping[str, tuple[Curve, Curve]]) -> list[Plot]:
    if not curves:
        return []
    tails, tvars = zip(*curves.values(), strict=True)
    return [
        Plot(
            title="TVaR by level",
            caption="The mean of the worst outcomes past each level.",
            x_label="confidence level",
            y_label="TVaR of the loss",
            curves=tvars,
            x_scale="level",
        ),
        Plot(
            title="Tails",
            caption="The probability of exceeding each loss, on a log scale.",
            x_label="loss",
            y_label="probability of more",
            curves=tails,
            y_scale="log",
        ),
    ]
