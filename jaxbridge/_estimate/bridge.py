"""`bridge_sample` and `reweight`."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxbridge import _limits as limits
from jaxbridge._checks.flags import Flag, flag_if
from jaxbridge._compute.chunks import DEFAULT_MEMORY, Work
from jaxbridge._compute.control import map_steps
from jaxbridge._compute.keys import own_key
from jaxbridge._compute.trees import is_traced
from jaxbridge._density.build import hold
from jaxbridge._density.target import Target
from jaxbridge._errors import InputError
from jaxbridge._estimate.derivatives import reweighted, with_derivatives
from jaxbridge._estimate.effort import reach_target
from jaxbridge._estimate.finishing import delivered, doubts_draws, labelled
from jaxbridge._estimate.options import as_count, as_key, as_positive, as_work, check_choice
from jaxbridge._estimate.progress import stages
from jaxbridge._methods.grouped.method import run_grouped, split_fails_under
from jaxbridge._methods.grouped.mixture import LOCAL_SIZE
from jaxbridge._methods.interface import Run
from jaxbridge._methods.joint.custom import as_proposal, is_fitted_to
from jaxbridge._methods.joint.normal import COVARIANCES
from jaxbridge._methods.joint.plan import run_joint
from jaxbridge._posterior.posterior import Posterior, as_posterior
from jaxbridge._results.evidence import Evidence
from jaxbridge._solver.conclude import SolverOptions, conclude

METHODS = ("auto", "normal", "warp3", "grouped", "flow")
DEFAULT_EVALUATIONS = 4_000_000
_REPETITIONS_NOTE = (
    "The repetitions share their posterior draws, so their spread leaves out that error; each mcse includes it."
)


@dataclasses.dataclass(frozen=True)
class _Recipe:
    """The options that decide the log ratios."""

    method: str
    n_proposals: int | None = None
    particles: int | None = None
    max_evaluations: int = DEFAULT_EVALUATIONS
    cross_fit: bool = True
    covariance: str = "auto"


def _choose(method: str, target: Target, proposal: Any) -> str:
    check_choice("method", method, METHODS)
    if proposal is not None:
        if method not in ("auto", "normal"):
            raise InputError(f"method={method!r} fits its own proposal. Pass proposal= or method=, not both.")
        return "proposal"
    if method == "auto":
        method = "grouped" if target.split else "warp3"
    if method == "grouped" and not target.split:
        raise InputError(
            "method='grouped' needs groups, and this Posterior has none. Build it with groups=; for a NumPyro "
            "model they are found if it splits and is built outside jit, vmap and grad."
        )
    joint = len(target.separate(np.arange(target.size))[0]) if method == "grouped" else target.size
    limits.check_limit("The number of ungrouped parameters", joint, limits.MAX_JOINT_PARAMETERS, "Declare groups=.")
    return method


def _run(
    key: jax.Array,
    posterior: Posterior,
    recipe: _Recipe,
    proposal: Any,
    work: Work,
    announce: Callable[[str], None],
) -> tuple[Run, Target]:
    target = jax.tree.map(hold, posterior._target)
    if recipe.method == "grouped":
        options = recipe.n_proposals, recipe.particles, recipe.max_evaluations
        return run_grouped(key, target, work, *options, doubts_draws(posterior), announce), target
    announce("fitting the proposal and bridging")
    proposal = None if proposal is None else jax.tree.map(hold, as_proposal(proposal, target.size))
    run = run_joint(
        key,
        target,
        work,
        method=recipe.method,
        proposal=proposal,
        n_proposals=recipe.n_proposals,
        cross_fit=recipe.cross_fit,
        covariance=recipe.covariance,
    )
    if proposal is not None:
        status = run.checks.status | flag_if(is_fitted_to(proposal, target.draws), Flag.PROPOSAL_OVERFITTED)
        run = run._replace(checks=run.checks._replace(status=status))
    return run, target


def _sees_funnels(run: Run) -> bool:
    return run.missed_mass is not None and run.plan.mixture.mean.shape[1] <= LOCAL_SIZE


def bridge_sample(
    key: jax.Array,
    posterior: Any,
    *,
    method: str = "auto",
    proposal: Any = None,
    target_mcse: float | None = None,
    max_evaluations: int = DEFAULT_EVALUATIONS,
    n_proposals: int | None = None,
    particles: int | None = None,
    repetitions: int | None = None,
    cross_fit: bool = True,
    covariance: str = "auto",
    solver: str = "newton",
    use_ess: bool = True,
    max_iterations: int = 1000,
    memory: int = DEFAULT_MEMORY,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Evidence:
    """Estimate the log marginal likelihood by the optimal bridge (Meng and Wong 1996).

    With l = q / g, it finds the Z for which mean[l / (s1 l + s2 Z)] over proposal draws equals
    mean[Z / (s1 l + s2 Z)] over posterior draws. It works under `jit`, `vmap` and `grad`.

    >>> import jax, jaxbridge as jb
    >>> draws = jax.random.beta(jax.random.key(0), 3.0, 9.0, (4, 1000))
    >>> binomial = lambda p: jax.scipy.stats.binom.logpmf(2, 10, p)
    >>> evidence = jb.bridge_sample(jax.random.key(1), jb.Posterior(binomial, draws, support=(0, 1)))
    >>> round(float(jax.numpy.exp(-evidence.log_ml)), 1)
    11.0

    Args:
        key: A JAX random key.
        posterior: A fitted `numpyro.infer.MCMC`, or a `Posterior`.
        method: "auto" is "grouped" if the posterior has groups, and else "warp3". The others are
            "normal" and "flow".
        proposal: The user's own, for the flat, unconstrained vector, in place of a fitted one.
            Fit it to other draws than these: using them twice biases Z down.
        target_mcse: Add proposal draws until the error is this small.
        max_evaluations: The budget of density evaluations for `target_mcse` and for the particles.
        n_proposals: Proposal draws to start with.
        particles: Particles for each group. By default they follow the measured variance.
        repetitions: Repeat with fresh proposal draws, and return a batch.
        cross_fit: If False, fit to the first half of each chain and bridge with the second only.
        covariance: Of the normal proposal: "moments", "shrunk", "score", or "auto" for the best of them.
        solver: "newton", or "plain" for the paper's iteration from Z = 0.
        use_ess: Weigh the posterior draws by their effective number, not their count.
        max_iterations: Of the solver.
        memory: Bytes of working memory for evaluating the density, on each device.
        mesh: Devices to spread the evaluations over.
        progress: Show a progress bar on standard error.
    """
    key, work = as_key(key), as_work(memory, mesh)
    check_choice("covariance", covariance, COVARIANCES)
    check_choice("solver", solver, ("newton", "plain"))
    options = SolverOptions(solver == "newton", bool(use_ess), as_count("max_iterations", max_iterations, 10**6))
    target_mcse = as_positive("target_mcse", target_mcse)
    repetitions = as_count("repetitions", repetitions, limits.MAX_REPETITIONS)
    if target_mcse and repetitions:
        raise InputError("Pass target_mcse or repetitions, not both.")
    counts = (
        as_count("n_proposals", n_proposals, limits.MAX_DRAWS, 10),
        as_count("particles", particles, limits.MAX_PARTICLES),
        as_count("max_evaluations", max_evaluations, 2**53),
    )
    posterior = as_posterior(posterior)
    recipe = _Recipe(_choose(method, posterior._target, proposal), *counts, bool(cross_fit), covariance)
    notes: tuple[str, ...] = (_REPETITIONS_NOTE,) if repetitions else ()
    # A user's proposal gets the kind of key that the user chose.
    run_key, more_key = jax.random.split(own_key(key) if proposal is None else key)

    with stages(progress, 3 if recipe.method == "grouped" else 1) as announce:
        run, target = _run(run_key, posterior, recipe, proposal, work, announce)
        chosen_freely = method == "auto" and not posterior._facts.groups_declared
        if chosen_freely and not is_traced(run.checks) and int(run.checks.status) & Flag.BAD_SPLIT:
            recipe = dataclasses.replace(recipe, method=_choose("warp3", target, None))
            notes += ("The groups proved dependent at some draws, so the method is joint.",)
            run, target = _run(run_key, posterior, recipe, proposal, work, announce)

        def finish(run: Run) -> Evidence:
            evidence, weight = conclude(run, target.size, options)
            if target_mcse:
                evidence = reach_target(
                    more_key, run, target, work, options, target_mcse, recipe.max_evaluations, announce
                )
            return with_derivatives(evidence, posterior._target.inputs, run.plan, target, run.ratios, weight, work)

        def repetition(key: jax.Array) -> Evidence:
            announce("repeating")
            plan = dataclasses.replace(run.plan, key=key)
            return finish(run._replace(plan=plan, ratios=plan.ratios(target, work)))

        keys = jax.random.split(more_key, repetitions) if repetitions else None
        evidence = finish(run) if keys is None else map_steps(repetition, keys, is_traced(run, posterior))

    settings = dataclasses.asdict(recipe) | {"method": method, "solver": solver, "use_ess": options.use_ess}
    settings |= {
        "target_mcse": target_mcse,
        "repetitions": repetitions,
        "max_iterations": options.max_iterations,
    }
    return delivered(labelled(evidence, posterior, recipe.method, settings, notes, _sees_funnels(run)))


def reweight(
    key: jax.Array,
    posterior: Any,
    changed: Posterior | Sequence[Posterior],
    *,
    method: str = "auto",
    n_proposals: int | None = None,
    particles: int | None = None,
    memory: int = DEFAULT_MEMORY,
    mesh: Mesh | None = None,
) -> Evidence:
    """The marginal likelihood under another prior, or other data, with no new MCMC.

    log Z(φ) = log Z(φ₀) + log Σ w q(φ) / q(φ₀), where w weights the pooled posterior and proposal
    draws into a sample at φ₀. The result is unreliable if few of those draws count at φ.

    Args:
        posterior: The draws, with the arguments that they were made under.
        changed: `posterior.with_args(...)`, or a list of such for a batched result.
    """
    key, work, posterior = as_key(key), as_work(memory, mesh), as_posterior(posterior)
    others = [changed] if isinstance(changed, Posterior) else list(changed)
    if not others or any(
        getattr(getattr(other, "_target", None), "program", None) is not posterior._target.program for other in others
    ):
        raise InputError("changed must be posterior.with_args(...), or a list of such, from this same Posterior.")
    counts = (
        as_count("n_proposals", n_proposals, limits.MAX_DRAWS, 10),
        as_count("particles", particles, limits.MAX_PARTICLES),
    )
    recipe = _Recipe(_choose(method, posterior._target, None), *counts)
    run, target = _run(jax.random.split(own_key(key))[0], posterior, recipe, None, work, lambda stage: None)

    def under(inputs: Any) -> Evidence:
        evidence = reweighted(run._replace(plan=run.plan.for_derivatives()), target, inputs, work)
        if recipe.method != "grouped":
            return evidence
        fails = split_fails_under(run.plan.key, run, target.with_inputs(jax.tree.map(hold, inputs)), work)
        return dataclasses.replace(evidence, status=evidence.status | flag_if(fails, Flag.BAD_SPLIT))

    results = [under(other._target.inputs) for other in others]
    evidence = results[0] if isinstance(changed, Posterior) else jax.tree.map(lambda *x: jnp.stack(x), *results)
    settings = {"method": method, "n_proposals": counts[0], "particles": counts[1], "reweighted": True}
    return delivered(labelled(evidence, posterior, recipe.method, settings, (), _sees_funnels(run)))
