"""One labelling out of all, as a smooth weight.

The weight w(x) is the chance that a random rule leaves x as it is. The rule fills one place after
another with one of the labels still free, by how well each fits there, and then chooses each sign.
Over the copies of any point these chances add up to one, so Z = copies * ∫ q w exactly, whether the
copies are far apart or overlap. Draws that the rule has relabelled are a sample of q w, whichever
labellings the chains visited. It takes K² operations for K labels, never K!.
"""

import math

import numpy as np
from jaxtyping import Float, Int

from jaxbridge._compute.arrays import namespace
from jaxbridge._compute.trees import pytree
from jaxbridge._modes.features import Features, label_features
from jaxbridge._modes.symmetry import Orders, Symmetries
from jaxbridge._types import Array, Chains, Point, Points

_FITTED_DRAWS = 1000
_FIRM_ROUNDS, _SOFT_ROUNDS = 2, 3  # firm choices separate the labels, and random ones then soften the borders
_TINY = 1e-12


@pytree
class Places:
    """What a label looks like in each place. They are filled in `sequence`, the narrowest first."""

    sequence: Int[Array, " place"]
    mean: Float[Array, "place feature"]
    sd: Float[Array, "place feature"]

    def log_odds(self, features: Features) -> list[Float[Array, "point label"]]:
        """For each place but the last: the odds that a label belongs there and not in a later one."""
        xp = namespace(features, self)
        gaps = (features[:, :, None] - self.mean[self.sequence]) / self.sd[self.sequence]
        fits = -(gaps**2 / 2 + xp.log(self.sd[self.sequence])).sum(-1)
        odds, later = [], fits[..., -1]
        for step in reversed(range(len(self.sequence) - 1)):
            odds.append(fits[..., step] - later)
            later = xp.logaddexp(later, fits[..., step])
        return odds[::-1]

    def log_weight(self, features: Features) -> Float[Array, " point"]:
        xp, count = namespace(features, self), len(self.sequence)
        odds = xp.stack(self.log_odds(features[:, self.sequence]), 1)
        odds = xp.where(np.tri(count - 1, count, -1, bool), -xp.inf, odds)
        odds = odds - odds.max(-1, keepdims=True)
        return (xp.diagonal(odds, 0, 1, 2) - xp.log(xp.exp(odds).sum(-1))).sum(-1)

    def choose(self, features: Features, uniforms: Float[Array, "point label"]) -> Orders:
        xp = namespace(features, self)
        free, chosen = xp.ones(features.shape[:2], bool), []
        for step, odds in enumerate(self.log_odds(features)):
            odds = xp.where(free, odds, -xp.inf)
            running = xp.cumsum(xp.exp(odds - odds.max(1, keepdims=True)), 1)
            chosen.append(xp.argmax(free & (running >= uniforms[:, step, None] * running[:, -1:]), 1))
            free = free & (np.arange(features.shape[1]) != chosen[-1][:, None])
        return xp.stack([*chosen, xp.argmax(free, 1)], 1)[:, xp.argsort(self.sequence)]


@pytree
class Labelling:
    """Attributes:
    places: For each relabelling.
    slopes: For each flip, the log odds of keeping the sign are `slopes @ x`.
    """

    places: tuple[Places, ...]
    slopes: Float[Array, "flip parameter"]

    def log_weight(self, symmetries: Symmetries, x: Points) -> Float[Array, " point"]:
        total = -namespace(x, self).logaddexp(0, -x @ self.slopes.T).sum(1)
        for relabelling, places in zip(symmetries.relabellings, self.places, strict=True):
            total = total + places.log_weight(label_features(symmetries, relabelling, x))
        return total

    def align(self, symmetries: Symmetries, x: Points, uniforms: Float[Array, "point choice"]) -> Points:
        """Relabel by the rule. Uniforms of one half make the likeliest choice, or nearly."""
        *for_labels, for_signs = symmetries.portions(uniforms)
        for relabelling, places, numbers in zip(symmetries.relabellings, self.places, for_labels, strict=True):
            x = relabelling.apply(x, places.choose(label_features(symmetries, relabelling, x), numbers))[0]
        return symmetries.flip(x, _turns(x @ self.slopes.T, for_signs))


def _turns(log_odds: Array, uniforms: Array) -> Array:
    xp = namespace(log_odds)
    return log_odds < xp.log(uniforms) - xp.log1p(-uniforms)


def _rounds(uniforms: Array) -> list[Array]:
    firm = [namespace(uniforms).full_like(uniforms, 0.5)] * _FIRM_ROUNDS
    return firm + [namespace(uniforms).roll(uniforms, turn, 0) for turn in range(_SOFT_ROUNDS)]


def _typical_step(values: Array) -> Array:
    """A spread along the first axis that the rare jumps between labellings do not inflate."""
    xp = namespace(values)
    steps = xp.abs(xp.diff(values, axis=0))
    return xp.maximum(xp.median(steps, 0), 0.1 * steps.mean(0)) + _TINY


def _fit_places(features: Features, reference: Float[Array, "label feature"], uniforms: Array) -> Places:
    xp = namespace(features)
    spread = xp.broadcast_to(_typical_step(features).mean(0), reference.shape)
    places = Places(xp.arange(len(reference)), reference, spread)
    for numbers in _rounds(uniforms):
        placed = xp.take_along_axis(features, places.choose(features, numbers)[..., None], 1)
        sd = placed.std(0) + _TINY
        places = Places(xp.argsort(xp.log(sd).sum(1)), placed.mean(0), sd)
    return places


def _fit_slopes(symmetries: Symmetries, x: Points, reference: Point, uniforms: Array) -> Array:
    """The odds between two normals that mirror each other, along the line that best separates them."""
    xp, flipped = namespace(x), symmetries.flipped
    own = flipped & (flipped.sum(0) == 1) & symmetries.tells
    slopes = own * reference / _typical_step(x) ** 2
    for numbers in _rounds(uniforms):
        signs = xp.where(_turns(x @ slopes.T, numbers), -1, 1)
        turned = x * (signs @ own)
        direction = own * turned.mean(0) / (turned.var(0) + _TINY)
        along = signs * (x @ direction.T)
        slopes = direction * (2 * along.mean(0) / (along.var(0) + _TINY))[:, None]
    return slopes


def uniforms_for(symmetries: Symmetries, count: int, like: Array) -> Array:
    """Fixed, so that one posterior always gives the same parts."""
    uniforms = np.random.default_rng(count).uniform(1e-6, 1 - 1e-6, (count, symmetries.choices))
    return namespace(like).asarray(uniforms, like.dtype)


def fit_labelling(symmetries: Symmetries, draws: Points, reference: Point) -> Labelling:
    """The labelling in which `reference` lies, from draws in any labellings and in the chains' order."""
    x = namespace(draws).concatenate([reference[None], draws[:: math.ceil(len(draws) / _FITTED_DRAWS)]])
    *for_labels, for_signs = symmetries.portions(uniforms_for(symmetries, len(x), x))
    found = []
    for relabelling, numbers in zip(symmetries.relabellings, for_labels, strict=True):
        features = label_features(symmetries, relabelling, x)
        found.append(_fit_places(features, features[0], numbers))
        x = relabelling.apply(x, found[-1].choose(features, numbers))[0]
    slopes = _fit_slopes(symmetries, x, x[0], for_signs) if symmetries.flips else x[:0]
    return Labelling(tuple(found), slopes)


def aligned(symmetries: Symmetries, draws: Chains, reference: Point) -> tuple[Chains, Labelling]:
    joined = draws.reshape(-1, draws.shape[-1])
    labelling = fit_labelling(symmetries, joined, reference)
    return labelling.align(symmetries, joined, uniforms_for(symmetries, len(joined), joined)).reshape(
        draws.shape
    ), labelling
