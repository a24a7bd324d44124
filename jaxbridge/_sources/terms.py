"""The terms of a model that JAX can trace: which are prior, and which parameters each one reads."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxbridge._compute.chunks import Work
from jaxbridge._compute.control import compiled
from jaxbridge._density.evaluate import evaluate_at
from jaxbridge._density.target import Target
from jaxbridge._errors import InputError
from jaxbridge._files.text import listed
from jaxbridge._sources.priors import ELSEWHERE, Evaluate, Integrand, Part
from jaxbridge._tracing.callback import Rows, Values
from jaxbridge._tracing.precision import in_float64, widened
from jaxbridge._tracing.program import Program, spec_of
from jaxbridge._tracing.reads import Reads, reads_of
from jaxbridge._tracing.state import on_host
from jaxbridge._types import Array

ByName = dict[str, jax.Array]
# From the sites on the real line and the inputs: each prior's or free term's log density, and each named value.
AtSites = Callable[[ByName, list[Array]], tuple[ByName, ByName]]
# From names and a generator: as many draws of those values from the prior as take a moment.
Simulate = Callable[[Collection[str], np.random.Generator], Mapping[str, np.ndarray]]

_MAY_SCORE_DATA = "It may also be the likelihood of a single number."


@dataclasses.dataclass
class Terms:
    """A site's own term has the site's name, and includes its Jacobian. Any other is free, as a factor is.

    Attributes:
        flat: Sites that have no density of their own.
        cut: Sites whose own terms are not known to integrate to one.
        has_likelihood: Whether the model observes anything besides its free terms.
        densities: Free terms that are known to be written with a distribution.
        withheld: For names that the user knows in another meaning, why a condition cannot have them.
    """

    target: Target
    at: AtSites
    inputs: list[Array]
    simulate: Simulate
    flat: Collection[str] = ()
    has_likelihood: bool = True
    cut: Collection[str] = ()
    densities: Collection[str] = ()
    withheld: Mapping[str, str] = dataclasses.field(default_factory=dict)
    x64: bool = dataclasses.field(default_factory=lambda: jax.enable_x64.value)

    @functools.cached_property
    def _traced(self) -> tuple[Program, PyTree[Array]]:
        with jax.enable_x64(self.x64):
            sites = {name: jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for name, shape in self.target.sites}
            program, constants = Program(self.at, sites, spec_of(self.inputs)).hoisted()
        return program, (constants, self.inputs)

    @functools.cached_property
    def _reads(self) -> tuple[dict[str, Reads], dict[str, Reads]]:
        return reads_of(self._traced[0])

    def _at(self, points: Rows, output: int, names: Collection[str] | None) -> dict[str, np.ndarray]:
        program, inputs = self._traced
        sites = dict(zip(dict(self.target.sites), self.target.unflatten(points), strict=True))
        wanted = tuple(sorted(names or program.output[output]))
        with jax.enable_x64(True):
            return jax.device_get(_outputs(in_float64(program), output, wanted, sites, widened(inputs)))

    def values(self, points: Rows, names: Collection[str] | None = None) -> dict[str, np.ndarray]:
        return self._at(points, 1, names)

    def prior_of(self, names: Collection[str]) -> Integrand:
        terms, values = self._reads
        sites, more = set[str](), set().union(*(values[name].sites for name in names))
        while more != sites:
            sites = more
            free = [name for name in self._of_the_prior if terms[name].sites & sites]
            more = sites.union(*(terms[name].sites for name in (*sites, *free)))
        if doubted := [name for name in free if self._may_score(name)]:
            raise InputError(
                f"The term {doubted[0]} may be a likelihood or a part of the prior, so the prior of {listed(names)} "
                "is not known. Pass draws from it in prior=."
            )
        is_plain = not free and sites.isdisjoint([*self.flat, *self.cut])
        is_hierarchy = is_plain and any(terms[name].sites - {name} for name in sites)
        simulate = functools.partial(self.simulate, names) if is_hierarchy else None
        return self._integrand(sites, free, self._draws[-1])._replace(simulate=simulate)

    def _may_score(self, name: str) -> bool:
        """Data that are single numbers look like any constant, so only a cut or a norm is plainly of the prior."""
        term = self._reads[0][name]
        if not term.is_smooth or term.sites.intersection(self.flat):
            return False
        return term.scalars or term.has_normaliser or name in self.densities or not self._is_even(name, self.inputs)

    @on_host(otherwise=lambda *given: False)
    def _is_even(self, name: str, inputs: list[Array]) -> bool:
        point = np.random.default_rng(0).normal(size=self.target.size)
        return bool(np.isclose(*self._at(np.stack([point, -point]), 0, [name])[name]))

    @functools.cached_property
    def _of_the_prior(self) -> list[str]:
        """The free terms that read parameters, and no array of data."""
        terms = {name: each for name, each in self._reads[0].items() if name not in dict(self.target.sites)}
        has_likelihood = self.has_likelihood or any(each.arrays for each in terms.values())

        def is_prior(each: Reads) -> bool:
            return has_likelihood or not each.is_smooth or bool(each.sites.intersection(self.flat))

        return [name for name, each in terms.items() if each.sites and not each.arrays and is_prior(each)]

    def unchecked_cuts(self) -> list[str]:
        """Free terms that only cut, but by an array, so that they count as likelihoods."""
        free = {name: each for name, each in self._reads[0].items() if name not in dict(self.target.sites)}
        return [name for name, each in free.items() if each.sites and each.arrays and not each.is_smooth]

    def parts(self) -> Iterator[Part]:
        """One for each set of sites that free terms tie together, and one for each other site that is cut."""
        terms, blocks = self._reads[0], [({name}, list[str]()) for name in self.cut]
        for name in self._of_the_prior:
            sites = set(terms[name].sites.intersection(self.flat) if terms[name].is_smooth else ()) or set(
                terms[name].sites
            )
            joined = [block for block in blocks if block[0] & sites]
            blocks = [block for block in blocks if block not in joined]
            blocks.append((sites.union(*(block[0] for block in joined)), sum((block[1] for block in joined), [name])))
        for sites, free in blocks:
            read = [terms[name] for name in (*sites, *free)]
            yield Part(
                (*sorted(sites), *free),
                f"The prior of {listed(sorted(sites))}" + f", with {listed(free)}," * bool(free),
                functools.partial(self._readings, sites, free, any(each.sites - sites for each in read)),
                _MAY_SCORE_DATA * any(map(self._may_score, free)),
                uses_arguments=any(each.scalars or each.array_arguments for each in read),
            )

    @functools.cached_property
    def _draws(self) -> Rows:
        return np.asarray(self.target.draws, float).reshape(-1, self.target.size)

    def _readings(self, sites: set[str], free: list[str], has_parents: bool) -> list[Integrand]:
        others = [self._draws[-1], *[np.full(self.target.size, ELSEWHERE)] * has_parents]
        return [self._integrand(sites, free, point) for point in others]

    def _integrand(self, sites: set[str], free: list[str], others: np.ndarray) -> Integrand:
        (program, inputs), names = self._traced, list(dict(self.target.sites))
        owners = np.repeat(names, [int(np.prod(shape)) for _, shape in self.target.sites])
        columns = np.flatnonzero(np.isin(owners, list(sites)))

        def log_density(block: list[jax.Array], given: PyTree[Array]) -> jax.Array:
            whole = self.target.unflatten(jnp.asarray(given[1]).at[columns].set(block[0]))
            terms = in_float64(program)(dict(zip(names, whole, strict=True)), given[0])[0]
            return sum(terms[name] for name in sites) + jnp.where(given[2], sum(terms[name] for name in free), 0)

        def evaluate_with(cuts: bool) -> Evaluate:
            def evaluate(points: Rows) -> tuple[Values, Rows | None]:
                with jax.enable_x64(True):
                    given = jax.device_get((widened(inputs), others, np.bool_(cuts)))
                    if (name := ("part", *sorted(sites), *free)) not in program.derived:
                        program.derived[name] = Program(log_density, [spec_of(points[0])], spec_of(given), afresh=False)
                    target = Target(points[None], given, None, program.derived[name], (("x", points.shape[1:]),))
                    return evaluate_at(target, points, Work.plan())

            return evaluate

        has_uncut = free and not sites.intersection(self.flat)
        uncut = evaluate_with(False) if has_uncut else None
        has_walls = any(not self._reads[0][name].is_smooth for name in free)
        return Integrand(evaluate_with(True), self._draws[:, columns], columns, uncut, has_walls)


@compiled("program", "output", "names", slight=True)
def _outputs(
    program: Program, output: int, names: tuple[str, ...], sites: Mapping[str, Array], inputs: PyTree[Array]
) -> ByName:
    found = jax.vmap(lambda point: program(point, inputs)[output])(sites)
    return {name: found[name] for name in names}
