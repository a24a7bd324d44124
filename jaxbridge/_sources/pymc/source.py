"""A PyMC model with its draws."""

import dataclasses

import numpy as np
import pymc as pm
from numpyro.distributions import constraints

from jaxbridge._errors import InputError
from jaxbridge._sources.plain import plain_source
from jaxbridge._sources.pymc import fits
from jaxbridge._sources.pymc.audit import audit
from jaxbridge._sources.pymc.density import Density, refuse_unusable
from jaxbridge._sources.source import Origin, Source
from jaxbridge._statistics.digest import digest_of


def _observed(model: pm.Model) -> list[np.ndarray] | None:
    """The observed values. None if a potential or a table of counts hides them."""
    if model.potentials or any("Multinomial" in type(v.owner.op).__name__ for v in model.observed_RVs):
        return None
    try:
        return [np.asarray(pm.pytensorf.extract_obs_data(model.rvs_to_values[v])) for v in model.observed_RVs]
    except TypeError:  # the observations are an expression
        return None


def source_of(model: pm.Model, density: Density, origin: Origin) -> Source:
    found, observed = audit(model, density), _observed(model)
    # PyMC leaves an angle unbounded, so its density repeats for ever; one period is the model meant.
    transforms = {v.name: getattr(model.rvs_to_transforms[v], "name", "") for v in model.free_RVs}
    angles = {name: constraints.circular for name, transform in transforms.items() if transform == "circular"}
    chains = len(next(iter(density.free.values())))
    source = plain_source(lambda point: density(point) - found.excess, density.free, angles, (), chains)
    if source.origin.left_out:
        raise InputError(f"The density does not depend on {source.origin.left_out[0]}, so its integral is infinite.")
    return dataclasses.replace(
        source,
        origin=dataclasses.replace(origin, notes=origin.notes + found.notes, columns={}),
        improper=tuple(found.improper),
        unnormalised=tuple(found.unnormalised),
        n_observed=None if observed is None else sum(values.size for values in observed),
        digest=digest_of(observed or []),
        float64=True,
    )


def from_fit(model: pm.Model, fit: object) -> Source:
    refuse_unusable(model)
    groups = fits.labelled_groups(model, fit)
    draws, origin = fits.read_fit(model, fit if groups is None else fits.as_sampled(model, groups))
    density, stored = Density(model, draws), origin.stored_log_density
    if fits.is_from_bambi(groups) and (stored is None or not density.reproduces(stored)):
        raise InputError(fits.USE_FROM_BAMBI)
    return source_of(model, density, origin)
