"""`Posterior`: a density with its draws, from any front end."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import MCMC

from jaxbridge._checks.flags import Flag, flag_if
from jaxbridge._density.target import Target
from jaxbridge._errors import InputError
from jaxbridge._methods.grouped.declared import apply_groups
from jaxbridge._modes.parts import Modes
from jaxbridge._modes.survey import Scope, Setting, Survey, check_setting, survey
from jaxbridge._modes.symmetry import Symmetries
from jaxbridge._modes.words import UNDER_A_TRACE
from jaxbridge._posterior import vetting
from jaxbridge._posterior.precision import choose_precision
from jaxbridge._posterior.priors import why_unnormalised
from jaxbridge._posterior.repeats import arranged
from jaxbridge._posterior.stored import differs_from_stored
from jaxbridge._results.words import listing
from jaxbridge._sources.numpy_density import numpy_source
from jaxbridge._sources.numpyro.fit import mcmc_source
from jaxbridge._sources.numpyro.model import numpyro_source
from jaxbridge._sources.plain import plain_source
from jaxbridge._sources.pymc import bambi_source, pymc_source
from jaxbridge._sources.source import Source, open_draws
from jaxbridge._sources.stan.source import StanData, StanProgram, stan_source
from jaxbridge._sources.weights import Weights, chains_of, weights_of
from jaxbridge._statistics.digest import UNKNOWN, Digest
from jaxbridge._tracing.callback import Callback
from jaxbridge._tracing.devices import off_mesh
from jaxbridge._tracing.program import Binding
from jaxbridge._tracing.state import is_traced, lacks_values
from jaxbridge._types import Array, Scalar

if TYPE_CHECKING:
    import bambi
    import pymc

Groups: TypeAlias = str | Sequence[str] | Mapping[str, int] | None
_Leaves: TypeAlias = tuple[Target, Modes | None, Array, Array, Scalar, Scalar, Digest]

_FEW_ON_BOUND = 0.002  # of the draws; more, and the mass that rounding hides begins to show in log Z


@dataclasses.dataclass(frozen=True)
class _Facts:
    binding: Binding
    notes: tuple[str, ...]
    normalisation: tuple[str, ...]  # further notes, on densities that may not integrate to one
    improper: tuple[str, ...]
    groups_declared: bool
    n_observed: int | None
    callback: Callback | None
    was_examined: bool  # built from values, and so with every check and search
    # Only the host uses the rest, so they compile nothing anew.
    scope: Scope = dataclasses.field(compare=False)
    covered: Symmetries | None = dataclasses.field(default=None, compare=False)
    twin: "tuple[Target, Posterior] | None" = dataclasses.field(default=None, compare=False)  # and whose it is


def _arguments(name: str, value: object) -> tuple[object, ...]:
    if not isinstance(value, tuple | list):
        raise InputError(f"{name} must be a tuple; for one argument write {name}=(data,).")
    return tuple(value)


def _vet(source: Source, notes: list[str]) -> int:
    """Raise on bad draws; return the flags of lesser faults, and add their notes."""
    vetting.refuse_bad_draws(source)
    on_bound = zip(source.target.sites, np.asarray(source.on_bound), strict=True)
    notes += [
        f"{name} lay on its bound in {count:,} draw{'s' * int(count > 1)}." for (name, _), count in on_bound if count
    ]
    if not differs_from_stored(source):
        return 0
    notes.append("The log density that the sampler stored differs from this one by more than a constant.")
    # With columns left out, the sampler may rightly have worked in other parameters.
    return 0 if source.origin.left_out else int(Flag.MISMATCH)


@jax.tree_util.register_pytree_node_class
class Posterior:
    """A log density together with draws from it. It is a pytree.

    Args:
        log_density: `log_density(params, *args)`, a pure JAX function of one draw: log likelihood plus
            log prior, with every constant kept.
        draws: A pytree of arrays shaped (chain, draw, ...), or anything that `read_draws` takes.
        support: Mirrors `draws` and holds `(low, high)` or a NumPyro constraint; the default is the real
            line. It may be a function of `*args` that returns this.
        args: Data and settings. Derivatives can be taken in them, and new values compile nothing.
        num_chains: Needed for flat arrays shaped (draw, ...), whose chains lie end to end.
        groups: The sites that belong to conditionally independent groups: their names if the groups
            are on their first axis, a dict of name to axis, or "auto" to search.
        modes: "auto" looks for symmetries, such as label switching, and briefly for other modes. "thorough"
            looks for longer. With "off", Z is the mass of the mode that the chains are in.
        weights: One for each draw, as nested samplers and SMC give them, or the name of their column. By default
            a column such as `weight` or `log_weight` is used if it is no parameter; False prevents that.
    """

    __slots__ = (
        "_digest",
        "_facts",
        "_modes",
        "_n_divergent",
        "_n_gradients",
        "_rounding",
        "_status",
        "_target",
    )
    _target: Target
    _facts: _Facts
    _status: Array
    _digest: Digest  # of the observed values
    _modes: Modes | None  # None if only one mode is known
    _rounding: Scalar  # the error that rounding in the density adds to log Z

    def __init__(
        self,
        log_density: Callable[..., object],
        draws: object,
        *,
        support: object = None,
        args: tuple[object, ...] = (),
        num_chains: int | None = None,
        groups: Groups = None,
        modes: Setting = "auto",
        weights: Weights = None,
    ) -> None:
        source = plain_source(log_density, draws, support, _arguments("args", args), chains_of(weights, num_chains))
        self._adopt(source, groups, False, modes, weights)

    @classmethod
    def from_numpyro(
        cls,
        model: Callable[..., object],
        draws: object,
        *,
        model_args: tuple[object, ...] = (),
        model_kwargs: Mapping[str, object] | None = None,
        num_chains: int | None = None,
        groups: Groups = "auto",
        allow_improper: bool = False,
        modes: Setting = "auto",
        weights: Weights = None,
    ) -> "Posterior":
        """From a NumPyro model and draws of its latent sites, on their constrained scale.

        `allow_improper` says that an improper or unnormalised prior is meant.
        """
        arguments = (_arguments("model_args", model_args), dict(model_kwargs or {}), None)
        num_chains = chains_of(weights, num_chains)
        source = numpyro_source(model, *open_draws(draws, num_chains), arguments, num_chains)
        return object.__new__(cls)._adopt(source, groups, allow_improper, modes, weights)

    @classmethod
    def from_mcmc(
        cls, mcmc: MCMC, *, groups: Groups = "auto", allow_improper: bool = False, modes: Setting = "auto"
    ) -> "Posterior":
        """From a fitted `numpyro.infer.MCMC`, which knows its model, data and divergences."""
        return object.__new__(cls)._adopt(mcmc_source(mcmc), groups, allow_improper, modes)

    @classmethod
    def from_pymc(
        cls,
        model: "pymc.Model",
        idata: object,
        *,
        groups: Groups = "auto",
        allow_improper: bool = False,
        modes: Setting = "auto",
    ) -> "Posterior":
        """From a PyMC model and the result of `pymc.sample`.

        `allow_improper` vouches for an improper prior, and for a density of your own that could not be checked.
        """
        return object.__new__(cls)._adopt(pymc_source(model, idata), groups, allow_improper, modes)

    @classmethod
    def from_bambi(
        cls,
        model: "bambi.Model",
        idata: object,
        *,
        groups: Groups = "auto",
        allow_improper: bool = False,
        modes: Setting = "auto",
    ) -> "Posterior":
        """From a Bambi model and the result of its `fit`."""
        return object.__new__(cls)._adopt(bambi_source(model, idata), groups, allow_improper, modes)

    @classmethod
    def from_numpy(
        cls,
        log_density: Callable[..., object],
        draws: object,
        *,
        gradient: Callable[..., object] | None = None,
        support: object = None,
        args: tuple[object, ...] = (),
        num_chains: int | None = None,
        modes: Setting = "auto",
        weights: Weights = None,
    ) -> "Posterior":
        """From an ordinary Python function of NumPy arrays. The arguments are those of `Posterior`.

        `gradient(params, *args)` returns the derivatives of `log_density`, laid out as `params` is.
        Without it, the draws cannot be checked against the density.
        """
        source = numpy_source(
            log_density, draws, gradient, support, _arguments("args", args), chains_of(weights, num_chains)
        )
        return object.__new__(cls)._adopt(source, None, False, modes, weights)

    @classmethod
    def from_stan(
        cls,
        program: StanProgram,
        draws: object,
        *,
        data: StanData = None,
        num_chains: int | None = None,
        allow_improper: bool = False,
        modes: Setting = "auto",
        weights: Weights = None,
    ) -> "Posterior":
        """From a Stan program and its draws. The constants that `~` drops are put back.

        Args:
            program: The path of a .stan file, or a model with BridgeStan's interface.
            draws: A CmdStanPy fit, CSV files, a dict of arrays, or anything that `read_draws` takes.
            data: For a .stan file, the data that were fitted: a dict, or the path of a JSON file.
            num_chains: Needed for flat arrays shaped (draw, ...), whose chains lie end to end.
            allow_improper: Says that an improper or unnormalised prior is meant.
        """
        source = stan_source(program, draws, data, chains_of(weights, num_chains))
        return object.__new__(cls)._adopt(source, None, allow_improper, modes, weights)

    @off_mesh()
    def _adopt(
        self, source: Source, groups: Groups, allow_improper: bool, modes: Setting, weights: Weights = False
    ) -> "Posterior":
        check_setting(modes)
        source, order = arranged(source, weights_of(source, weights))
        precision = choose_precision(source)
        traced = lacks_values(source.target)
        notes = list(dict.fromkeys(source.origin.notes))
        if source.origin.left_out:
            notes.append(f"Left out, as not parameters of the density: {listing(source.origin.left_out)}.")
        if source.n_observed == 0:
            notes.append("The model observes nothing, so Z is that of its prior alone. Did it get its data?")
        status = source.status | int(Flag.ROUNDING) * precision.spoilt
        if not traced:
            if order.had_scattered_copies:
                notes.append(
                    f"The draws repeat points. Their {order.n_distinct:,} distinct ones were weighted instead."
                )
            # The twin has the draws unrounded, so it is the one to judge them.
            with jax.enable_x64(precision.twin is not None or jax.enable_x64.value):
                status |= _vet(precision.twin or source, notes)
            source.unnormalised += tuple(filter(None, map(why_unnormalised, source.doubts())))
        if not allow_improper:
            status |= Flag.IMPROPER_PRIOR * bool(source.improper) | Flag.UNNORMALISED_PRIOR * bool(source.unnormalised)
        elif source.improper:
            notes.append(
                f"The prior of {', '.join(source.improper)} is improper; compare only with models that share it."
            )
        scope = Scope(modes, source.kinds, source.recipe.model, source.binding)
        if precision.twin is None:
            self._settle(source, groups, status, precision.rounding, [*notes, *precision.notes], scope, traced)
            return self._with(Survey(None, UNDER_A_TRACE * (modes != "off")) if traced else self._surveyed())
        self._settle(source, groups, status, precision.rounding, notes.copy(), scope)
        with jax.enable_x64(True):
            notes, scope = [*notes, *precision.notes], scope._replace(binding=precision.twin.binding)
            twin = object.__new__(Posterior)._settle(
                precision.twin, groups, status, precision.twin_rounding, notes, scope
            )
            found = twin._surveyed()
        self._with(found._replace(modes=found.modes and found.modes.astype(self._target.draws.dtype)))
        return self._with_twin(twin._with(found))

    def _with_twin(self, twin: "Posterior") -> "Posterior":
        self._facts = dataclasses.replace(self._facts, twin=(self._target, twin))
        return self

    @property
    def _twin(self) -> "Posterior | None":
        """The same in float64, where float32 will not do. It never enters a trace, and outlives a change of device."""
        if self._facts.twin is None or lacks_values(self):
            return None
        (original, twin), leaves = self._facts.twin, jax.tree.leaves(self._target)
        pairs = zip(leaves, jax.tree.leaves(original), strict=False)
        same = original.program is self._target.program and len(leaves) == len(jax.tree.leaves(original))
        return twin if same and all(a is b or np.array_equal(a, b, equal_nan=True) for a, b in pairs) else None

    def _surveyed(self) -> Survey:
        callback = self._facts.callback
        with callback.exploring() if callback else contextlib.nullcontext():
            return survey(self._target, self._facts.scope, float(self._rounding))

    def _with(self, found: Survey) -> "Posterior":
        self._modes, self._facts = found.modes, dataclasses.replace(self._facts, covered=found.covered)
        if found.shortfall:
            self._status = self._status | np.int32(Flag.UNSEARCHED_MODES)
            self._facts = dataclasses.replace(self._facts, notes=(*self._facts.notes, found.shortfall))
        return self

    def _settle(
        self,
        source: Source,
        groups: Groups,
        status: int,
        rounding: Scalar | float,
        notes: list[str],
        scope: Scope,
        traced: bool = False,
    ) -> "Posterior":
        target, faults = source.target, source.faults
        xp = jnp if traced else np
        self._rounding = xp.asarray(rounding, np.float32)
        on_bound = xp.max(xp.asarray(source.on_bound))
        many = on_bound > max(_FEW_ON_BOUND * target.draws.shape[0] * target.draws.shape[1], 1)
        bound_flag = xp.where(many, int(Flag.ROUNDING), (on_bound > 0) * int(Flag.DRAWS_ON_BOUND))
        self._status = xp.asarray(
            int(status) | bound_flag | flag_if(xp.any(xp.asarray(faults.outside) > 0), Flag.INVALID_DRAWS), np.int32
        )
        self._digest = xp.asarray(UNKNOWN if source.digest is None else source.digest, np.float32)
        self._n_divergent = xp.asarray(source.origin.n_divergent, np.int32)
        self._n_gradients = xp.asarray(source.origin.n_gradients, np.float32)
        self._target = apply_groups(target, None if traced and groups == "auto" else groups, notes)
        declared = groups is not None and groups != "auto"
        unchecked = (
            f"Whether the density of {listing(source.doubtful)} integrates to one is checked only outside a trace."
        )
        normalisation = source.unnormalised + (unchecked,) * bool(source.doubtful and traced)
        self._facts = _Facts(
            source.binding,
            tuple(notes),
            normalisation,
            source.improper,
            declared,
            source.n_observed,
            source.callback,
            not traced,
            scope,
        )
        return self

    def with_args(self, *args: object, **kwargs: object) -> "Posterior":
        """The same draws and groups, with the density's or the model's arguments replaced.

        It is the way into a derivative or into `reweight`. The values must keep their shapes.
        """
        if self._facts.callback is not None:
            raise InputError(
                "A NumPy or Stan density keeps its data outside JAX, so with_args, reweight and grad in the data "
                "do not work with it. Build a new Posterior, or write the density in JAX."
            )
        if (twin := self._twin) is not None and jax.enable_x64.value:
            return twin.with_args(*args, **kwargs)
        constants, (anchors, inputs) = self._target.inputs
        binding = self._facts.binding
        replaced = binding.inputs((args, kwargs, binding.arguments(inputs)[2]))
        replaced = [
            jax.device_get(new).astype(old.dtype) if new.dtype != old.dtype else new
            for new, old in zip(replaced, inputs, strict=True)
        ]
        target = self._target.with_inputs((constants, (anchors, replaced)))
        modes = self._modes and dataclasses.replace(self._modes, verified=False)
        changed = self._replaced(_target=target, _modes=modes, _digest=UNKNOWN)
        if twin is None or is_traced(replaced):
            return changed
        with jax.enable_x64(True):
            return changed._with_twin(twin.with_args(*args, **kwargs))

    def _replaced(self, **fields: object) -> "Posterior":
        changed = self.tree_unflatten(self._facts, self.tree_flatten()[0])
        for name, value in fields.items():
            setattr(changed, name, value)
        return changed

    def tree_flatten(self) -> tuple[_Leaves, _Facts]:
        counts = self._status, self._n_divergent, self._n_gradients, self._rounding, self._digest
        return (self._target, self._modes, *counts), self._facts

    @classmethod
    def tree_unflatten(cls, facts: _Facts, children: _Leaves) -> "Posterior":
        posterior = object.__new__(cls)
        posterior._facts = facts
        posterior._target, posterior._modes = children[:2]
        posterior._status, posterior._n_divergent, posterior._n_gradients, posterior._rounding = children[2:6]
        posterior._digest = children[6]
        return posterior

    def __repr__(self) -> str:
        target = self._target
        chains, draws = np.shape(target.draws)[-3:-1] or ("?", "?")
        groups = f", {target.split.count} groups" if target.split else ""
        return f"Posterior({chains} chains of {draws} draws, {target.size} parameters{groups})"


def as_posterior(fit: object) -> Posterior:
    if isinstance(fit, MCMC):
        return Posterior.from_mcmc(fit)
    if not isinstance(fit, Posterior):
        raise InputError(
            f"Expected a fitted numpyro MCMC or a Posterior, got {type(fit).__name__}. Both a model and its "
            "draws are needed: use Posterior(log_density, draws), or Posterior.from_numpyro, from_pymc or from_stan."
        )
    if np.ndim(fit._target.draws) != 3:
        raise InputError("This Posterior is a batch. Use bridge_batch, or jax.vmap over bridge_sample.")
    return fit
