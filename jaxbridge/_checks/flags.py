"""The bits of a result's status, and the words for each."""

import enum
from typing import Any

import numpy as np


class Flag(enum.IntFlag):
    """Saved files hold these values, so a bit never changes its meaning."""

    # Faults: any of them makes a result unreliable.
    NOT_CONVERGED = 1 << 0
    POOR_OVERLAP = 1 << 1
    NAN_DENSITY = 1 << 2
    INVALID_DRAWS = 1 << 3
    FEW_DRAWS = 1 << 4
    CHAINS_DISAGREE = 1 << 5
    STUCK_DRAWS = 1 << 6
    WARMUP_LEFT_IN = 1 << 7
    MISMATCH = 1 << 8
    BAD_SPLIT = 1 << 9
    HEAVY_TAILS = 1 << 10
    ROUNDING = 1 << 11
    IMPROPER_PRIOR = 1 << 12
    UNNORMALISED_PRIOR = 1 << 13
    MANY_DIVERGENCES = 1 << 14
    WEAK_REWEIGHTING = 1 << 15
    CROSS_CHECK_FAILED = 1 << 16
    PROPOSAL_OVERFITTED = 1 << 17
    # Notes: worth knowing, and the number stands.
    MISSED_MODES = 1 << 22
    PROPOSAL_SIDE_ONLY = 1 << 23
    DIVERGENCES = 1 << 24
    TARGET_MISSED = 1 << 25
    NAN_IN_TAILS = 1 << 26
    DRAWS_ON_BOUND = 1 << 27
    UNCHECKED_DRAWS = 1 << 28


FAULTS = (1 << 22) - 1

# Fields in braces are filled from the result.
MESSAGES = {
    Flag.NOT_CONVERGED: "The iteration did not converge in {iterations} steps. Use the default solver, "
    "or draw more samples if it is in use already.",
    Flag.POOR_OVERLAP: "The proposal and the posterior overlap too little ({overlap:.2g}), so the true error "
    "may be far above the reported one. Draw more samples, declare groups=, or try method='flow'.",
    Flag.NAN_DENSITY: "The density was NaN or +inf at {n_nan} points where the posterior has mass; they "
    "count as zero. Declare each bounded parameter in support=, and return -inf where the density is zero.",
    Flag.INVALID_DRAWS: "Some draws are not finite, break their bounds, have zero density, or are constant "
    "or duplicated. Build this Posterior outside jit or vmap to see which, and check support=.",
    Flag.FEW_DRAWS: "There are too few effective draws for this many parameters. Run longer chains, or "
    "declare groups= if the model is hierarchical.",
    Flag.CHAINS_DISAGREE: "The chains, or their halves, disagree (R-hat {rhat:.2f}). Run them longer, and "
    "look for a second mode or for warm-up among the draws.",
    Flag.STUCK_DRAWS: "A chain repeats one point for a long stretch. Remove any padding; if the sampler "
    "stuck, reparameterise the model or lower the step size.",
    Flag.WARMUP_LEFT_IN: "A chain starts far below the posterior's usual density. Drop the warm-up draws.",
    Flag.MISMATCH: "The draws do not come from this density{suspect}. Look for a forgotten Jacobian, other "
    "data, swapped columns or another model's draws.",
    Flag.BAD_SPLIT: "The groups are not independent given the shared parameters. Correct groups=, or use "
    "method='warp3'.",
    Flag.HEAVY_TAILS: "The weights have a heavy tail (Pareto k {pareto_k:.2f}), so the error means little. "
    "Importance sampling needs a wider density than the posterior, the harmonic mean a narrower one, and "
    "the grouped bridge more particles or better draws.",
    Flag.ROUNDING: "Rounding rivals the Monte Carlo error, or many draws round onto a bound. Sample and "
    "estimate in float64: set JAX_ENABLE_X64=1 before Python starts.",
    Flag.IMPROPER_PRIOR: "The prior of {improper} is improper, so the marginal likelihood holds an "
    "arbitrary constant. Use a proper prior; if every model compared shares it, build the Posterior with "
    "allow_improper=True, as in Posterior.from_mcmc(mcmc, allow_improper=True).",
    Flag.UNNORMALISED_PRIOR: "A prior does not integrate to one, so log_ml is off by a constant; the notes "
    "name it. Use a normalised distribution, or add the constant and pass allow_improper=True.",
    Flag.MANY_DIVERGENCES: "{n_divergent} transitions diverged, so the draws probably miss part of the "
    "posterior. Reparameterise the model or raise target_accept_prob.",
    Flag.WEAK_REWEIGHTING: "The reweighted draws are worth only {ess:.0f} independent ones, or a few weights "
    "dominate. Sample afresh, nearer the new setting.",
    Flag.CROSS_CHECK_FAILED: "An independent estimate disagrees with this one. Run longer chains.",
    Flag.PROPOSAL_OVERFITTED: "The proposal has the very mean of the draws that it bridges, so it was fitted to "
    "them, and log_ml is too low. Fit it to other draws, or leave out proposal=.",
    Flag.MISSED_MODES: "The chains missed posterior mass in {missed}. The estimate includes that mass, but "
    "your posterior for those groups is wrong: run more chains from scattered starts.",
    Flag.PROPOSAL_SIDE_ONLY: "The draws were in doubt, so the estimate is by importance sampling and does "
    "not rest on them.",
    Flag.DIVERGENCES: "{n_divergent} transitions diverged; the estimate stands.",
    Flag.TARGET_MISSED: "The target error was not reached. {more_effort}",
    Flag.NAN_IN_TAILS: "The density was NaN at a few points far out in the tails; they count as zero.",
    Flag.DRAWS_ON_BOUND: "A few draws lay exactly on a bound and were moved just inside it.",
    Flag.UNCHECKED_DRAWS: "The density has no gradient, so the draws were not checked against it.",
}


def flag_if(condition: Any, flag: Flag) -> Any:
    return condition * np.int32(flag)


def flags_of(status: Any) -> list[Flag]:
    return [flag for flag in Flag if int(status) & flag]
