"""The words of every check, by its flag."""

from jaxbridge._checks import draws, estimate, model, modes, rounding
from jaxbridge._checks.flags import Check

MESSAGES = {
    found.flag: found.words
    for module in (draws, estimate, model, modes, rounding)
    for found in vars(module).values()
    if isinstance(found, Check)
}
