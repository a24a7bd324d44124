"""The values that a Stan program's likelihood scores, by which a comparison notices other data."""

import json

import numpy as np

from jaxbridge._sources.stan.densities import Additions
from jaxbridge._sources.stan.models import interpreted
from jaxbridge._sources.stan.priors import StanPrior
from jaxbridge._sources.stan.syntax import StanCode, names_in
from jaxbridge._sources.stan.terms import variable_of


def _computed(code: StanCode, data: str, expression: str) -> np.ndarray:
    """As the gradient of a program that multiplies it by parameters."""
    values, before = f"jaxbridge_reals({expression})", code.text[: code.blocks["parameters"][0]]
    program = StanCode(
        f"{before} vector[num_elements({values})] x_; }} model {{ target += dot_product(x_, {values}); }}"
    )
    model = interpreted(program.edited({}, {"functions": Additions().functions}), data)
    return model.log_density_gradient(np.zeros(len(model.param_unc_names())), propto=True, jacobian=True)[1]


def observed_values(prior: StanPrior) -> list[np.ndarray]:
    """None at all if some term hides its data, as a hand-written likelihood and a table of counts do."""
    program, given = prior.summands, json.loads(prior.data)
    observing = [each for each in program.all if program.observes(each)]
    variates = {variate for each in observing for variate in program.variates(each)}
    variables = {variate: variable_of(variate) for variate in variates}
    is_hidden = any(term.reads_data and not (term.is_cut or term.is_penalty) for term in prior.terms.values())
    if (
        is_hidden
        or any("multinomial" in each.text for each in observing)
        or set(variables.values()) - set(program.data)
    ):
        return []
    # A loop's index cannot be worked out from the data alone, so the whole variable stands for its elements.
    whole = {name for text, name in variables.items() if name and (text == name or names_in(text) - set(program.data))}
    parts = whole | {text for text, name in variables.items() if name not in whole}
    try:
        return [
            np.array(given[x], float) if x in given else _computed(prior.code, prior.data, x) for x in sorted(parts)
        ]
    except RuntimeError:
        return []
