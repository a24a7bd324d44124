"""Fitting the curvature base. It runs on the host, since the structure that it finds decides its shapes."""

import dataclasses
import math

import numpy as np

from jaxbridge._checks.examine import Probe
from jaxbridge._compute.chunks import Work
from jaxbridge._density.target import Target
from jaxbridge._methods.curvature.base import Bend, Curved, features
from jaxbridge._methods.curvature.bending import Conditional, choose_scales, fit_marginals, with_joint_scales
from jaxbridge._methods.curvature.factor import corrected, factorise, principal_factor
from jaxbridge._methods.curvature.hessian import Layout, Prober, diagonal, find_layout
from jaxbridge._statistics.chains import effective_size

_GRADIENTS = 2048  # for one average of the Hessian, unless it has so many colours that two draws take more
_DENSE_SIZE = 1024  # parameters; up to here principal axes are affordable, and their widths can follow the scales
_MOST_HESSIANS = 128
_HESSIANS_OF_LARGE = 8  # if each is a small part of the estimate's own work


def _picks(count: int, layout: Layout, least: int) -> np.ndarray:
    wanted = min(max(_GRADIENTS // (layout.colours.max() + 1), least), _MOST_HESSIANS, count)
    return np.linspace(0, count - 1, wanted).astype(int)


def fit_curved(rng: np.random.Generator, target: Target, probe: Probe, work: Work) -> Curved:
    """Fit to the draws of `probe`, which must have scores."""
    assert probe.scores is not None
    x, raw_scores = (np.reshape(part, (-1, target.size)) for part in (probe.draws, probe.scores))
    raw_scores, dtype = np.where(np.isfinite(raw_scores), raw_scores, 0), x.dtype
    centre, spread = x.mean(0, float).astype(dtype), x.std(0, float).astype(dtype)
    unit = spread / np.maximum(spread * raw_scores.std(0, float), 1).astype(dtype)
    signs = rng.choice(np.array([-1, 1], dtype), target.size)
    prober = Prober(target, work, x, raw_scores, np.broadcast_to(unit, x.shape), signs)
    layout = find_layout(prober, rng)
    hessian = prober.hessian(layout, _picks(len(x), layout, 2)) if layout else diagonal(target.size)

    scales = choose_scales((x - centre) / unit, raw_scores * unit, hessian)
    selector = (np.arange(target.size) == scales[:, None]).astype(dtype)
    others, unit = 1 - selector.sum(0), np.where(selector.any(0), spread, unit)
    y = (x - centre) / unit
    effective = effective_size(y[:, scales].reshape(*probe.log_q.shape, len(scales)).astype(float))
    marginals = fit_marginals(y[:, scales], effective)
    t = marginals.normals(y[:, scales])
    sites = np.repeat(np.arange(len(target.sites)), [math.prod(shape) for _, shape in target.sites])
    given = Conditional(y * others, raw_scores * unit * others, t, np.where(others, sites, len(target.sites)))

    zeros, identity = np.zeros((features(t[:1]).shape[1], target.size), dtype), np.eye(len(scales), dtype=dtype)
    bend = Bend(centre, unit, selector, marginals, 0 * t[0], identity, identity, zeros, zeros[: 1 + 2 * len(scales)])
    bend = given.with_shift(bend, None)
    dense = target.size <= _DENSE_SIZE
    for again in (False, True):
        if again and layout:  # with the bend undone, the Hessian differs less from draw to draw
            prober = dataclasses.replace(prober, widths=unit * given.straightened(bend)[2])
            hessian = prober.hessian(layout, _picks(len(x), layout, _HESSIANS_OF_LARGE))
        factor = principal_factor(hessian, scales) if dense else factorise(hessian.without(scales))
        factor = corrected(factor, *given.straightened(bend)[:2], rng)
        bend = given.with_shift(given.with_widths(given.with_shift(bend, factor), factor), factor)
    factor = corrected(factor, *given.straightened(bend)[:2], rng)
    widths = given.white_widths(bend, factor) * others if dense else None

    if len(scales):
        bend = with_joint_scales(bend, t, None, 0)
        log_l = probe.log_q.ravel().astype(float) - Curved.of(widths, factor, bend).to_white(x)[1]
        bend = with_joint_scales(bend, t, log_l, float(effective.min()))
    return Curved.of(widths, factor, bend)
