"""What only the host can pass on from a density outside JAX: its exceptions, and its count of rejections."""

import functools
from collections.abc import Callable
from typing import ParamSpec

from jaxbridge._compute.trees import is_traced
from jaxbridge._posterior.posterior import Posterior
from jaxbridge._results.evidence import Evidence, with_note

Arguments = ParamSpec("Arguments")


def reporting_callbacks(estimate: Callable[Arguments, Evidence]) -> Callable[Arguments, Evidence]:
    @functools.wraps(estimate)
    def reporting(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Evidence:
        posterior = next((value for value in (*args, *kwargs.values()) if isinstance(value, Posterior)), None)
        if posterior is None or (callback := posterior._facts.callback) is None:
            return estimate(*args, **kwargs)
        callback.failure, before = None, callback.n_rejected
        try:
            evidence = estimate(*args, **kwargs)
        except Exception:
            if callback.failure is None:
                raise
        if callback.failure is not None:
            raise callback.failure
        if is_traced(evidence) or not (count := callback.n_rejected - before):
            return evidence
        return with_note(
            evidence, f"Stan rejected {count:,} of the points that were tried; they count as zero density."
        )

    return reporting
