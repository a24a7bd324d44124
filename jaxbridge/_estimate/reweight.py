"""`reweight`: the marginal likelihood under other arguments, from the same draws."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree
from numpyro.infer import MCMC

from jaxbridge._checks.modes import unsearched_modes
from jaxbridge._compute.chunks import DEFAULT_MEMORY
from jaxbridge._compute.keys import own_key
from jaxbridge._errors import InputError
from jaxbridge._estimate.bridge import following, run_part
from jaxbridge._estimate.derivatives import reweighted
from jaxbridge._estimate.entry import at_working_precision
from jaxbridge._estimate.finishing import delivered, labelled
from jaxbridge._estimate.options import as_options, as_work
from jaxbridge._estimate.parts import Parts
from jaxbridge._estimate.recipe import Recipe
from jaxbridge._estimate.tuning import recipe_for
from jaxbridge._methods.interface import Run, Task
from jaxbridge._modes.survey import Survey, survey
from jaxbridge._modes.symmetry import Symmetries
from jaxbridge._posterior.posterior import Posterior, as_posterior
from jaxbridge._results.evidence import Evidence, joined, with_note
from jaxbridge._tracing.state import hold, lacks_values
from jaxbridge._types import Array, Key

_UNDER_A_TRACE = "Modes that only the new arguments have are looked for outside jit, vmap and grad."


def _new_modes(changed: Posterior) -> Survey:
    """The modes under the new arguments, if one of them lies where no draws are."""
    target, known, scope = changed._target, changed._modes, changed._facts.scope
    if lacks_values(changed):
        return Survey(None, _UNDER_A_TRACE * (scope.setting != "off"))
    if known:
        length = min(part.draws.shape[1] for part in known.parts)
        target = dataclasses.replace(target, draws=np.concatenate([part.draws[:, :length] for part in known.parts]))
    # The draws follow the old density, so only its symmetries may relabel them.
    modes, shortfall, _ = survey(
        target, scope, float(changed._rounding), known.symmetries if known else Symmetries(b"")
    )
    return Survey(modes if modes and any(part.fresh for part in modes.parts) else None, shortfall)


def _under(run: Run, task: Task, inputs: PyTree[Array]) -> Evidence:
    evidence = reweighted(run.plan.for_derivatives(), run.found, task.target, inputs, task.work)
    status = run.plan.status_under(task.target.with_inputs(jax.tree.map(hold, inputs)), task.work)
    return dataclasses.replace(evidence, status=evidence.status | status)


@at_working_precision
def reweight(
    key: Key,
    posterior: Posterior | MCMC,
    changed: Posterior | Sequence[Posterior],
    *,
    recipe: Recipe | None = None,
    method: str = "auto",
    n_proposals: int | None = None,
    particles: int | None = None,
    memory: int = DEFAULT_MEMORY,
    mesh: Mesh | None = None,
) -> Evidence:
    """The marginal likelihood under another prior, or other data, with no new MCMC.

    log Z(φ) = log Z(φ₀) + log Σ w q(φ) / q(φ₀), where w weights the pooled posterior and proposal
    draws into a sample at φ₀. The result is unreliable if few of those draws count at φ.
    A mode that only φ has is searched for, and sampled.

    Args:
        posterior: The draws, with the arguments that they were made under.
        changed: `posterior.with_args(...)`, or a list of such for a batched result.
        recipe: From `tune`, for a call under `jit` or `vmap`.
    """
    options = as_options(method=method, n_proposals=n_proposals, particles=particles)
    key, work, (posterior, options) = (
        own_key(key),
        as_work(memory, mesh),
        following(recipe, as_posterior(posterior), options),
    )
    others = [changed] if isinstance(changed, Posterior) else list(changed)
    if not others or any(
        getattr(getattr(other, "_target", None), "program", None) is not posterior._target.program for other in others
    ):
        raise InputError("changed must be posterior.with_args(...), or a list of such, from this same Posterior.")
    settings = {"method": options.method, "n_proposals": options.n_proposals, "particles": options.particles}

    def under(origin: Posterior, others: list[Posterior], fresh_under: Posterior) -> Evidence:
        parts = Parts(origin, work, options, reweighted_to=fresh_under)
        followed = recipe or recipe_for(key, parts, every_part_matters=True)
        runs, results = [run_part(key, parts, number, followed) for number in range(len(parts.tasks))], []
        for number, task in enumerate(parts.tasks):
            each = [_under(runs[number][1], task, parts.inputs(number, other)) for other in others]
            results.append(jax.tree.map(lambda *x: jnp.stack(x), *each))
        evidence, shown = parts.total(results)
        origin = origin._replaced(_digest=others[0]._digest)
        return labelled(evidence, origin, runs[shown], settings | {"reweighted": True})

    evidence, surveys = under(posterior, others, posterior), [_new_modes(other) for other in others]
    if any(found.modes for found in surveys):
        members = [
            under(posterior._replaced(_modes=found.modes), [other], other) if found.modes else evidence[i : i + 1]
            for i, (other, found) in enumerate(zip(others, surveys, strict=True))
        ]
        evidence = joined(members)
    status = evidence.status | unsearched_modes(np.array([bool(found.shortfall) for found in surveys]))
    evidence = dataclasses.replace(evidence, status=status)
    for note in dict.fromkeys(
        found.shortfall for found in surveys if found.shortfall not in ("", *evidence._record.notes)
    ):
        evidence = with_note(evidence, note)
    return delivered(evidence[0] if isinstance(changed, Posterior) else evidence)
