"""Fitting the normalising-flow proposal."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxbridge._proposals.flow_axes import separating_rotation, whitening
from jaxbridge._proposals.flow_graph import dependence_graph
from jaxbridge._proposals.flow_layers import Flow, initial_conditionals, normal_flow
from jaxbridge._proposals.flow_training import Sample, held_out_misfit, train

_VALIDATION_SHARE = 0.15


def fit_flow(key: Array, draws: Array, log_q: Array, scores: Array | None) -> Flow:
    """Fit a flow to unconstrained `draws`, shaped (n, D) and in chain order.

    `log_q` is the unnormalised log density at the draws, and `scores` its gradient, if there is one.
    Gradient descent is slow to turn the axes, so one flow starts along the parameters' own axes and
    another along whitened, rotated ones. The better of them on held-out draws is returned, or the
    moment-fitted normal if that beats both.
    """
    count, size = draws.shape
    # One block, since scattered draws of a sticky chain would have near copies in the training set.
    split = count - math.ceil(_VALIDATION_SHARE * count)
    log_q = log_q.astype(draws.dtype)
    training, validation = Sample(draws[:split], log_q[:split]), Sample(draws[split:], log_q[split:])
    scores = jnp.zeros_like(training.draws) if scores is None else scores[:split].astype(draws.dtype)

    centre, scale = training.draws.mean(axis=0), training.draws.std(axis=0)
    standardised = (training.draws - centre) / scale
    whiten, colour = whitening(standardised)
    rotation = separating_rotation(standardised @ whiten, (scores * scale) @ colour)
    normal = normal_flow(centre, scale, whiten)
    start_key, train_key = jax.random.split(key)

    def fit_along(axes: Array) -> tuple[Flow, Array]:
        order, parents = dependence_graph(standardised @ axes.T)
        conditionals = initial_conditionals(start_key, parents, draws.dtype)
        start = dataclasses.replace(normal, linear=axes[order], parents=parents, conditionals=conditionals)
        return train(train_key, start, training, validation)

    flows, losses = jax.lax.map(fit_along, jnp.stack([jnp.eye(size, dtype=draws.dtype), rotation @ whiten]))
    best = jax.tree.map(lambda leaf: leaf[losses.argmin()], flows)
    return optax.tree.where(losses.min() < held_out_misfit(normal, validation), best, normal)
