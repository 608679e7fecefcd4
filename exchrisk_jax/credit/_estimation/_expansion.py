"""The log-likelihood near one law, with its gradient and Hessian, as sums over nodes on the host.

Node j has the weight exp(l_j) and the logit t_j, and both depend on the parameters. For any
function h of the logit, the derivatives of S = sum_j exp(l_j) h(t_j) follow from those of l and t:

    S'  = sum_j exp(l_j) (h l' + h' t')
    S'' = sum_j exp(l_j) (h (l'' + l' l') + h' (t'' + l' t' + t' l') + h'' t' t')

With h a year's binomial, these are matrix products with a row for each year. With h a power of
theta they give pd and rho. The size of the history and the number of nodes are therefore data.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from exchrisk_jax import _runtime
from exchrisk_jax.credit._estimation._charts import Chart, Sample, sample_jet, sample_law
from exchrisk_jax.credit._estimation._cohorts import Cohorts, History
from exchrisk_jax.credit._estimation._panels import (
    FLOOR,
    LOG_MAX_LOST,
    LOG_WEIGHTS,
    MAX_PANELS,
    Panels,
    defined,
    judge,
)
from exchrisk_jax.numerics import Jet

# Two calls take the first panels, and one takes all that matter to a typical history.
_PANELS_AT_ONCE, _JET_PANELS_AT_ONCE = 16, 24
_YEARS_AT_ONCE = 128
# Each block starts with these pairs (n, k), so that the law's mass and moments are resolved too.
_PROBES = np.array([[0.0, 0], [1, 1], [1, 0], [2, 1], [2, 2], [2, 0]])
# A node this far below every year's largest term adds nothing, even to a Hessian.
_NEGLIGIBLE = 50.0


class Expansion(NamedTuple):
    """Jets in the coordinates of a chart."""

    loglik: Jet  # Less that of the saturated model.
    pd_odds: Jet  # logit(pd)
    rho_odds: Jet  # logit(rho)
    parameters: dict[str, Jet]


class _Nodes(NamedTuple):
    """One block's quadrature: the panels and the atoms that matter."""

    spans: np.ndarray
    atoms: np.ndarray
    logs: np.ndarray  # Of each year's sum.


class Likelihood:
    """The likelihood of a history at the centre of a `chart`. `value` is NaN if it is unresolved.

    It is measured from the saturated model, as a deviance is.
    """

    def __init__(self, chart: Chart, history: History) -> None:
        self.chart, self._largest = chart, history.n.max()
        self._blocks = history.blocks(_YEARS_AT_ONCE, first=_PROBES)
        (self._first,) = self._samples(sample_law, _whole(_PANELS_AT_ONCE))
        self.parameters = {name: float(x) for name, x in self._first.parameters.items()}

    @functools.cached_property
    def value(self) -> float:
        pairs = zip(self._blocks, self._nodes, strict=True)
        return float(sum(block.repeats @ (nodes.logs - nodes.logs[0]) for block, nodes in pairs))

    @functools.cached_property
    def _nodes(self) -> list[_Nodes]:
        with np.errstate(all="ignore"):
            return [self._refined(block) for block in self._blocks]

    def _samples(self, kernel: Callable[..., Any], spans: np.ndarray) -> list[Any]:
        size = _PANELS_AT_ONCE if kernel is sample_law else _JET_PANELS_AT_ONCE
        batches = _runtime.padded(spans, max(len(spans) + -len(spans) % size, size))
        return [kernel(self.chart, x, self._largest) for x in batches.reshape(-1, size, 3)]

    def _refined(self, cohorts: Cohorts, part: np.ndarray | None = None) -> _Nodes:
        """Halve the panels, a generation at a time, until all pass. Spans may give a `part`."""
        years, (edges, _, atoms, _) = cohorts.n.size, self._first
        log_weights, logits = np.zeros((2, 0)) if atoms is None else atoms
        live = np.flatnonzero(~(log_weights <= FLOOR))
        atom_terms = log_weights[live] + cohorts.log_binomials(logits[live], np)
        scale, log_lost = atom_terms.max(axis=1, initial=FLOOR), FLOOR
        spans = _whole(0 if edges is None else edges.size - 1) if part is None else part
        kept, terms, tried = [spans[:0]], [np.zeros((years, 0, LOG_WEIGHTS.size))], 0
        while len(spans) and (tried := tried + len(spans)) < MAX_PANELS:
            known = [self._first] if tried == len(spans) and part is None else []
            samples = known + self._samples(sample_law, spans[len(known) * _PANELS_AT_ONCE :])
            panels = _joined([sample.panels for sample in samples], len(spans), 0)
            logs = defined(panels.log_density, np) + cohorts.log_binomials(panels.logits, np)
            split, scale, lost = judge(panels, logs, scale, self.chart.rounds_theta, np)
            log_lost, size = max(log_lost, lost), panels.upper - panels.lower
            passed = ~split & (size > 0)
            kept.append(spans[passed])
            terms.append(logs[:, passed] + np.log(size[passed, None]) + LOG_WEIGHTS)
            interval, start, end = spans[split].T
            middle = 0.5 * (start + end)
            spans = np.column_stack([interval, start, middle, interval, middle, end]).reshape(-1, 3)
        panel_terms = np.concatenate(terms, axis=1)
        every = np.hstack([panel_terms.reshape(years, -1), atom_terms])
        top = every.max(axis=1, initial=FLOOR)[:, None]
        logs = top[:, 0] + np.log(np.exp(every - top).sum(axis=1))
        resolved = not len(spans) and log_lost < logs[0] + LOG_MAX_LOST
        return _Nodes(
            np.concatenate(kept)[(panel_terms.max(axis=2) > top - _NEGLIGIBLE).any(axis=0)],
            live[(atom_terms > top - _NEGLIGIBLE).any(axis=0)],
            logs if resolved else np.full(years, np.nan),
        )

    def _log_mass(self, nodes: _Nodes) -> Jet:
        """The log of the law's mass on these nodes, before it is scaled to 1."""
        log_weights, logits = _node_jets(self._samples(sample_jet, nodes.spans), nodes)
        used = log_weights.value > nodes.logs[0] - _NEGLIGIBLE
        log_weights, logits = (
            Jet._make(x[..., used] for x in jet) for jet in (log_weights, logits)
        )
        h = np.exp(log_weights.value - nodes.logs[0])[None]
        _, gradients, hessians = _log(_sums(log_weights, logits, h, 0 * h, 0 * h))
        return Jet(nodes.logs[0], gradients[..., 0], hessians[..., 0])

    def expansion(self) -> Expansion:
        """The derivatives, on the nodes that gave the value."""
        blocks = []
        with np.errstate(all="ignore"):
            for cohorts, nodes in zip(self._blocks, self._nodes, strict=True):
                samples = self._samples(sample_jet, nodes.spans)
                blocks.append(_block_expansion(cohorts, *_node_jets(samples, nodes)))
        loglik = Jet._make(map(sum, zip(*(block[0] for block in blocks), strict=True)))
        named = {
            name: Jet._make(order.parameters[name] for order in samples[0])
            for name in self.parameters
        }
        return Expansion(loglik._replace(value=self.value), *blocks[0][1:], named)


def _whole(count: int) -> np.ndarray:
    """The spans of the first `count` intervals."""
    return np.column_stack([np.arange(count), np.zeros(count), np.ones(count)])


def _joined(batches: list[Panels], count: int, axis: int) -> Panels:
    """The first `count` panels of the batches, which run along `axis`."""
    fields = zip(*batches, strict=True)
    return Panels._make(np.concatenate(x, axis).take(np.arange(count), axis) for x in fields)


def _node_jets(samples: list[Jet], nodes: _Nodes) -> tuple[Jet, Jet]:
    """The jets of l and t, with the nodes along the last axis."""
    first: Sample = samples[0].value
    log_weights, logits = [], []
    if first.panels is not None:
        orders = [_joined([s[j].panels for s in samples], len(nodes.spans), j) for j in range(3)]
        log_size = _log(Jet._make(panels.upper - panels.lower for panels in orders))
        logs = Jet._make(
            p.log_density + s[..., None] for p, s in zip(orders, log_size, strict=True)
        )
        log_weights.append(logs._replace(value=defined(logs.value, np) + LOG_WEIGHTS))
        logits.append(Jet._make(panels.logits for panels in orders))
    if first.atoms is not None:
        for row, jets in enumerate((log_weights, logits)):
            jets.append(Jet._make(order.atoms[..., row, nodes.atoms] for order in samples[0]))

    def in_a_row(jets: list[Jet]) -> Jet:
        return Jet._make(
            np.concatenate([x.reshape(*x.shape[:j], -1) for x in parts], axis=-1)
            for j, parts in enumerate(zip(*jets, strict=True))
        )

    return in_a_row(log_weights), in_a_row(logits)


def _outer(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[:, None] * b[None, :]


def _log(jet: Jet) -> Jet:
    gradients = jet.gradients / jet.value
    hessians = jet.hessians / jet.value - _outer(gradients, gradients)
    return Jet(np.log(jet.value), gradients, hessians)


def _sums(log_weights: Jet, logits: Jet, h: np.ndarray, dh: np.ndarray, d2h: np.ndarray) -> Jet:
    """The jet of S for each row of h and its derivatives, which include the factor exp(l)."""
    (_, dl, d2l), (_, dt, d2t) = log_weights, logits
    return Jet(
        h.sum(axis=1),
        dl @ h.T + dt @ dh.T,
        (d2l + _outer(dl, dl)) @ h.T
        + (d2t + _outer(dl, dt) + _outer(dt, dl)) @ dh.T
        + _outer(dt, dt) @ d2h.T,
    )


def _block_expansion(cohorts: Cohorts, log_weights: Jet, logits: Jet) -> tuple[Jet, Jet, Jet]:
    """The jets of a block's log-likelihood, and of the logits of pd and rho."""
    terms = log_weights.value + cohorts.log_binomials(logits.value, np)
    top = terms.max(axis=1, keepdims=True)
    # Where the density vanishes, its derivatives need not exist.
    used = (terms > top - _NEGLIGIBLE).any(axis=0)
    log_weights, logits = (Jet._make(x[..., used] for x in jet) for jet in (log_weights, logits))
    h = np.exp(terms[:, used] - top)
    theta, complement = 1 / (1 + np.exp(-logits.value)), 1 / (1 + np.exp(logits.value))
    n, k, slope = cohorts.n[:, None], cohorts.k[:, None], theta * complement
    score = k * complement - (n - k) * theta
    logs = _log(_sums(log_weights, logits, h, h * score, h * (score * score - n * slope)))
    logs = logs._replace(value=logs.value + (top - top[0])[:, 0])
    logs = Jet._make(x - x[..., :1] for x in logs)
    loglik = Jet._make(x @ cohorts.repeats for x in logs)
    pd_odds = Jet._make(x[..., 1] - x[..., 2] for x in logs)

    # The variance is summed about the mean, since E Theta^2 - pd^2 would cancel.
    weights = h[0] / h[0].sum()
    pd, survival = np.exp(logs.value[1:3])
    gaps = theta - pd if pd < 0.5 else survival - complement
    curvature = slope * (complement - theta)
    powers = (
        [np.ones_like(gaps), gaps**2, slope],
        [0 * gaps, 2 * gaps * slope, curvature],
        [0 * gaps, 2 * (slope**2 + gaps * curvature), slope * (1 - 6 * slope)],
    )
    sums = _sums(log_weights, logits, *(weights * np.array(rows) for rows in powers))
    drift = pd * survival * pd_odds.gradients
    sums.hessians[..., 1] -= 2 * _outer(drift, drift)
    return loglik, pd_odds, Jet._make(x[..., 1] - x[..., 2] for x in _log(sums))
