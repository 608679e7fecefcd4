"""The fit study: every mixing law by maximum likelihood, ranked by AIC."""

from collections.abc import Mapping

import numpy as np

from exchrisk_jax import credit, files
from exchrisk_jax._options import FitOptions, command_function
from exchrisk_jax._runtime import Progress, run_tasks
from exchrisk_jax._text import counted, figure
from exchrisk_jax.errors import AccuracyError, InputError
from exchrisk_jax.result import Curve, Plot, Result, Row
from exchrisk_jax.studies._credit._moments import history_name, model_names
from exchrisk_jax.studies._shared._inputs import read_file
from exchrisk_jax.studies._shared._measures import finite_rows

_CLOSE = 2.0


@command_function(FitOptions)
def fit(options: FitOptions, plots: bool, progress: Progress | None) -> Result:
    history = options.history
    names = model_names(options.models or [m for m in credit.REGISTRY if m != "comonotonic"])
    years = read_file(files.read_history, history, options, rating=options.rating)
    where, warnings = history_name(history, years), list(years.notes)
    try:
        credit.estimate_moments(years.obligors, years.defaults)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None

    def one(name: str) -> credit.Fit | str:
        try:
            return credit.fit(credit.REGISTRY[name].law, years.obligors, years.defaults)
        except (InputError, AccuracyError) as error:
            return f"{name} is left out: {error}"

    outcomes = dict(
        zip(names, run_tasks(one, names, together=True, progress=progress), strict=True)
    )
    warnings += [each for each in outcomes.values() if isinstance(each, str)]
    fits = {name: each for name, each in outcomes.items() if not isinstance(each, str)}
    fits = dict(sorted(fits.items(), key=lambda pair: round(pair[1].aic, 8)))
    for limit in (0, 1):
        if at_limit := [
            name for name, each in fits.items() if each.boundary and each.values["rho"] == limit
        ]:
            warnings.append(
                f"the maximum is on the boundary, rho = {limit}, for {', '.join(at_limit)}: there "
                "rho and the law's parameters have no standard error"
            )
    rows = [
        Row(name, measure, None, None, value, each.stderr.get(measure))
        for name, each in fits.items()
        for measure, value in (each.values | {"loglik": each.loglik, "AIC": each.aic}).items()
    ]
    rows, lost = finite_rows(rows, "on the boundary")
    count = int((years.obligors > 0).sum())
    return Result(
        command="fit",
        inputs={"rating": years.rating, "models": names},
        rows=rows,
        warnings=warnings + lost,
        heading=[
            f"Maximum likelihood for {counted(count, 'year')} of {where}",
            "The laws are ranked by AIC.",
        ],
        summary=_summary(fits),
        tabulated=("pd", "rho", "loglik", "AIC"),
        digits=5,
        plots=[_plot(fits, years)] if plots and fits else (),
    )


def _summary(fits: Mapping[str, credit.Fit]) -> str:
    if not fits:
        return "No law could be fitted."
    best, *others = fits
    text = f"{best} fits best, with an AIC of {figure(fits[best].aic)}."
    if close := [name for name in others if fits[name].aic < fits[best].aic + _CLOSE]:
        text += (
            f" The history can hardly tell it from {', '.join(close)}, whose AIC is within "
            f"{_CLOSE:g} of that."
        )
    return text


def _plot(fits: Mapping[str, credit.Fit], years: files.History) -> Plot:
    sizes = years.obligors[years.obligors > 0]
    rates, n = np.sort(years.defaults[years.obligors > 0] / sizes), round(float(np.median(sizes)))
    counts = np.unique(np.linspace(0, min(1.3 * rates[-1] * n + 1, n), 200).round())
    curves = [
        Curve(name, (counts / n).tolist(), credit.defaults(each.law, n).cdf(counts).tolist())
        for name, each in fits.items()
    ]
    shares = (np.arange(rates.size) + 0.5) / rates.size
    return Plot(
        title="Fitted against observed",
        caption=f"Each point is a year. The curves are for a cohort of {n:,}, the median size.",
        x_label="yearly default rate",
        y_label="share of years with this rate or less",
        curves=[*curves, Curve("observed", rates.tolist(), shares.tolist(), joined=False)],
    )
