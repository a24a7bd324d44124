"""`bridge_sample`."""

import dataclasses

import jax
from jax.sharding import Mesh
from jaxtyping import PyTree
from numpyro.infer import MCMC

from jaxbridge._compute.chunks import DEFAULT_MEMORY, Work
from jaxbridge._compute.control import map_steps
from jaxbridge._compute.keys import own_key
from jaxbridge._compute.trees import is_traced
from jaxbridge._density.build import hold
from jaxbridge._errors import InputError
from jaxbridge._estimate.callbacks import reporting_callbacks
from jaxbridge._estimate.derivatives import with_derivatives
from jaxbridge._estimate.effort import with_more_effort
from jaxbridge._estimate.entry import at_working_precision
from jaxbridge._estimate.finishing import delivered, labelled
from jaxbridge._estimate.options import as_count, as_key, as_options, as_solver, as_work, check_choice
from jaxbridge._estimate.parts import over_parts
from jaxbridge._estimate.progress import Stages
from jaxbridge._limits import MAX_REPETITIONS
from jaxbridge._methods.choice import names, run_method
from jaxbridge._methods.cost import seconds_for
from jaxbridge._methods.interface import DEFAULT_EVALUATIONS, Options, Proposal, Run, Task
from jaxbridge._posterior.posterior import Posterior, as_posterior
from jaxbridge._results.evidence import Evidence
from jaxbridge._solver.conclude import SolverOptions, conclude
from jaxbridge._types import Array, Key

_USUAL_STAGES = 3
_REPETITIONS_NOTE = (
    "The repetitions share their posterior draws, so their spread leaves out that error; each mcse includes it."
)


def task_of(posterior: Posterior, work: Work, options: Options, proposal: Proposal | None = None) -> Task:
    target = jax.tree.map(hold, posterior._target)
    return Task(
        target,
        work,
        options,
        proposal,
        posterior._n_divergent,
        posterior._n_gradients,
        posterior._facts.groups_declared,
    )


def estimate_target(
    key: Key, method: str, task: Task, inputs: PyTree[Array], solver: SolverOptions, repetitions: int | None = None
) -> tuple[Evidence, Run]:
    """One target's evidence, with derivatives in `inputs`."""
    run_key, more_key = jax.random.split(key)
    target, work, run = task.target, task.work, run_method(run_key, method, task)

    def solved(run: Run) -> Evidence:
        evidence, weight = conclude(run.found, target.size, solver)
        evidence = evidence if repetitions else with_more_effort(more_key, evidence, run, task, solver)
        return with_derivatives(evidence, inputs, run.plan, target, run.found.ratios, weight, work)

    def repeated(key: Key) -> Evidence:
        task.announce("repeating")
        plan = run.plan.with_key(key)
        return solved(run._replace(plan=plan, found=run.found._replace(ratios=plan.ratios(target, work))))

    if not repetitions:
        return solved(run), run
    evidence = map_steps(repeated, jax.random.split(more_key, repetitions), is_traced(run, inputs))
    return evidence, run._replace(notes=(_REPETITIONS_NOTE, *run.notes))


@reporting_callbacks
@at_working_precision
def bridge_sample(
    key: Key,
    posterior: Posterior | MCMC,
    *,
    method: str = "auto",
    proposal: Proposal | None = None,
    target_mcse: float | None = None,
    max_evaluations: int = DEFAULT_EVALUATIONS,
    n_proposals: int | None = None,
    particles: int | None = None,
    steps: int | None = None,
    repetitions: int | None = None,
    cross_fit: bool = True,
    covariance: str = "auto",
    solver: str = "newton",
    use_ess: bool = True,
    max_iterations: int = 1000,
    memory: int = DEFAULT_MEMORY,
    mesh: Mesh | None = None,
    progress: bool | None = None,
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
        method: "auto" runs short pilots and takes the cheapest method that they expect to reach the aim.
            The others are "normal", "warp3", "grouped", "flow" and "annealed".
        proposal: The user's own, for the flat, unconstrained vector, in place of a fitted one.
            Fit it to other draws than these: using them twice biases Z down.
        target_mcse: The error to reach, through a better base, longer paths and more proposal draws.
            Without it, "auto" aims for 0.01, but takes no more work than the sampler did.
        max_evaluations: The budget of density evaluations for `target_mcse`, particles and paths.
        n_proposals: Proposal draws to start with.
        particles: Particles for each group. By default they follow the measured variance.
        steps: Of each annealed path. It also fixes their step and schedule, which pilots otherwise choose.
        repetitions: Repeat with fresh proposal draws, and return a batch.
        cross_fit: If False, fit to the first half of each chain and bridge with the second only.
        covariance: Of the base: "moments", "shrunk", "score", "curvature", or "auto" for the best of them.
        solver: "newton", or "plain" for the paper's iteration from Z = 0.
        use_ess: Weigh the posterior draws by their effective number, not their count.
        max_iterations: Of the solver.
        memory: Bytes of working memory for evaluating the density, on each device.
        mesh: Devices to spread the evaluations over.
        progress: Whether to show progress on standard error. By default only a long call does.
    """
    key, work = as_key(key), as_work(memory, mesh)
    check_choice("method", method, names())
    options = as_options(n_proposals, particles, steps, max_evaluations, cross_fit, covariance, target_mcse)
    solving = as_solver(solver, use_ess, max_iterations)
    repetitions = as_count("repetitions", repetitions, MAX_REPETITIONS)
    if options.target_mcse and repetitions:
        raise InputError("Pass target_mcse or repetitions, not both.")
    settings = {"method": method, **dataclasses.asdict(options), "repetitions": repetitions, "solver": solver}
    settings |= {"use_ess": solving.use_ess, "max_iterations": solving.max_iterations}
    key = own_key(key) if proposal is None else key  # a user's proposal gets the kind of key that the user chose

    posterior = as_posterior(posterior)
    task = task_of(posterior, work, options, proposal)
    with Stages(progress, _USUAL_STAGES) as stages:
        task.announce = stages
        if posterior._facts.callback is None:  # the speed of a density outside JAX is not known
            task.expect = lambda operations: stages.expect(seconds_for(operations, work))
        evidence, run = over_parts(
            key,
            posterior,
            task,
            lambda key, part, of: estimate_target(key, method, part, of(posterior), solving, repetitions),
        )
    return delivered(labelled(evidence, posterior, run, settings))
