"""Checks of the model: its priors, its groups, and the values of its density."""

from jaxbridge._checks.flags import Flag, check, found_elsewhere
from jaxbridge._types import Count, Truth

improper_prior = found_elsewhere(
    Flag.IMPROPER_PRIOR,
    "The prior of {improper} is improper, so the marginal likelihood holds an arbitrary constant. Use a proper "
    "prior; if every model compared shares it, build the Posterior with allow_improper=True, as in "
    "Posterior.from_mcmc(mcmc, allow_improper=True).",
)
unnormalised_prior = found_elsewhere(
    Flag.UNNORMALISED_PRIOR,
    "A density does not integrate to one, or may not, so log_ml may be off by a constant; the notes name it. Name "
    "a term that belongs to the prior in prior_terms=, and one to take as written in allow_improper=.",
)


@check(
    Flag.NAN_DENSITY,
    "The density was NaN or +inf at {n_nan} points where the posterior has mass; they count as zero. Declare each "
    "bounded parameter in support=, and return -inf where the density is zero.",
)
def nan_density(n_nan: Count) -> Truth:
    return n_nan > 0


nan_in_tails = found_elsewhere(
    Flag.NAN_IN_TAILS, "The density was NaN at a few points far out in the tails; they count as zero."
)
bad_split = found_elsewhere(
    Flag.BAD_SPLIT,
    "The groups are not independent given the shared parameters. Correct groups=, or use method='warp3'.",
)
missed_modes = found_elsewhere(
    Flag.MISSED_MODES,
    "The chains missed posterior mass in {missed}. The estimate includes that mass, but your posterior for those "
    "groups is wrong: run more chains from scattered starts.",
)
dropped_constants = found_elsewhere(
    Flag.DROPPED_CONSTANTS,
    "This Stan model refuses propto=False, so log_ml lacks the constants of any ~ statement. Pass the .stan file "
    "in place of the model.",
)
unsuited_recipe = found_elsewhere(
    Flag.UNSUITED_RECIPE,
    "The recipe was tuned on another prior, or on data that tie other parameters together. Tune a recipe on these.",
)
