"""A model run along observed time series: as one trajectory, one step ahead, or through latent states."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.engine.scenario import STATIC
from jaxpop.engine.stepping import as_arrays, conditions_of, conditions_vary, pick
from jaxpop.inference.design import Design, Prediction, innovation
from jaxpop.inference.lanes import take
from jaxpop.models import Now
from jaxpop.models.parameters import indexed
from jaxpop.models.safe import log_or_zero, ratio


class Census(NamedTuple):
    """What is known at each step: by series, the `value` seen and its `weight` (0 if none); by label, the
    latent `draw`; and the `gap` in time since the census before, which is 0 between censuses."""

    value: Array
    weight: Array
    draw: Array
    gap: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dynamics(Design):
    """Arrays that are not by row have the unit first. Row i lies `fraction` of the way past step `tick`."""

    process: str = field(metadata=STATIC)
    first_observed: bool = field(metadata=STATIC)
    series: tuple[str, ...] = field(metadata=STATIC)
    members: tuple[tuple[int, ...], ...] = field(metadata=STATIC)
    """For each series, the labels that it adds up; none if it is not a sum of abundances."""
    batches: tuple[tuple[tuple[int, ...], int], ...] = field(metadata=STATIC)
    """If a few units last much longer than the rest: sets of units, each with the steps that it needs."""
    tick: Any
    fraction: Any
    present: Any
    last_tick: Any
    gap: Any
    slot: Any
    """For each step, which census of the latent vector it is."""
    weather: dict[str, Any]
    conditions: Any = None

    def prepared(self, fixed: Mapping[str, Array], free: Sequence[str]) -> Self:
        if not self.weather or conditions_vary(self.model, free):
            return self
        return replace(self, conditions=jax.vmap(lambda days: conditions_of(self.model, fixed, days))(self.weather))

    def predict(self, values: Mapping[str, Array], latent: Array, variance: Callable[[], Array]) -> Prediction:
        rows, censuses = self.rows, self._censuses(latent, variance)
        seen, abundance, log_density = self._run_units(dict(values), censuses)
        mean = seen[rows.unit, self.tick, rows.label]
        if self.fraction is not None:
            following = seen[rows.unit, jnp.minimum(self.tick + 1, seen.shape[1] - 1), rows.label]
            mean += self.fraction * (following - mean)
        ends = jnp.stack([abundance[:, 0], abundance[jnp.arange(len(abundance)), self.last_tick]], axis=1)
        return Prediction(rows.effort * mean, log_density.sum(), ends)

    def _run_units(self, values: dict[str, Array], censuses: Census) -> tuple[Array, Array, Array]:
        run = jax.vmap(
            self._run, ({name: 0 if jnp.ndim(value) else None for name, value in values.items()}, 0, 0, 0, 0)
        )
        if not self.batches:
            return run(values, self.present, censuses, self.weather, self.conditions)
        results = []
        for units, ticks in self.batches:
            own = {name: value[np.array(units)] if jnp.ndim(value) else value for name, value in values.items()}
            timed = take((censuses, self.weather, self.conditions), np.s_[np.array(units), : ticks + 1])
            padding = [(0, 0), (0, self.gap.shape[1] - 1 - ticks), (0, 0)]
            results.append([jnp.pad(x, padding[: x.ndim]) for x in run(own, self.present[np.array(units)], *timed)])
        order = np.argsort([unit for units, _ in self.batches for unit in units])
        seen, abundance, log_density = (jnp.concatenate(parts)[order] for parts in zip(*results, strict=True))
        return seen, abundance, log_density

    def _censuses(self, latent: Array, variance: Callable[[], Array]) -> Census:
        """Replicate rows are averaged: for latent states, by their precision on the log scale."""
        rows = self.rows
        weight = rows.real * 1.0
        if self.process == "state-space":
            guide = ratio(rows.value**2, variance() + (1e-4 * rows.value) ** 2) * (rows.value > 0) * rows.scored
            weight = jnp.where(self.tick == 0, weight, guide)
        grid = jnp.zeros((*self.gap.shape, len(self.series))).at[rows.unit, self.tick, rows.label]
        total, weight = grid.add(weight * rows.value / rows.effort), grid.add(weight)
        draw = latent.reshape(-1, len(self.model.labels))[self.slot] if self.latents else self.gap
        return Census(ratio(total, weight), weight, draw, self.gap)

    def _run(
        self, values: Mapping[str, Array], present: Array, censuses: Census, weather: dict[str, Array], conditions: Any
    ) -> tuple[Array, Array, Array]:
        model, ticks = self.model, len(censuses.gap) - 1
        p = model.bind(values)

        def look(state: Any) -> Array:
            seen = model.observe(p, state)
            return jnp.stack([pick(seen, name) for name in self.series])

        def advance(state: Any, when: tuple[Array, Any, Census]) -> tuple[Any, tuple[Array, Array, Any]]:
            tick, today, census = when
            predicted = state = model.step(p, state, Now(tick / model.steps_per_unit, None, today))
            abundance, log_density = jnp.asarray(model.abundance(state)), jnp.zeros(())
            if self.process == "one-step":
                abundance = self._as_observed(abundance, census)
            if self.process == "state-space":
                abundance, log_density = self._with_noise(values, abundance, census)
            if self.process != "trajectory":
                state = model.with_abundance(state, abundance)
            return state, (look(predicted if self.process == "one-step" else state), abundance, log_density)

        state = as_arrays(model.start(p, None, ticks // model.steps_per_unit + 1))
        first = jnp.asarray(model.abundance(state)) * present
        if self.first_observed:
            first = self._as_observed(first, take(censuses, 0))
        state = model.with_abundance(state, first)
        today = conditions_of(model, values, weather) if conditions is None else conditions
        when = jnp.arange(ticks, dtype=float), take(today, slice(ticks)), take(censuses, slice(1, None))
        seen, abundance, log_density = lax.scan(advance, state, when)[1]
        return jnp.vstack([look(state), seen]), jnp.vstack([first, abundance]), log_density

    def _as_observed(self, abundance: Array, census: Census) -> Array:
        """Put what was counted in place of what was predicted. A counted sum rescales its parts."""
        for i in sorted(range(len(self.series)), key=lambda i: -len(self.members[i])):
            if self.members[i]:
                inside = np.isin(np.arange(len(abundance)), self.members[i])
                share = ratio(abundance, jnp.sum(abundance * inside), 1 / inside.sum())
                abundance = jnp.where(inside & (census.weight[i] > 0), share * census.value[i], abundance)
        return abundance

    def _with_noise(self, values: Mapping[str, Array], abundance: Array, census: Census) -> tuple[Array, Array]:
        """Lognormal noise at each census, with a variance that grows with the time since the one before."""
        labels = self.model.labels
        own = np.array([[members == (j,) for members in self.members] for j in range(len(labels))], float)
        precision = jnp.where(abundance > 0, own @ census.weight, 0)
        residual = log_or_zero(ratio(own @ (census.weight * census.value), precision)) - log_or_zero(abundance)
        sd = jnp.sqrt(census.gap) * jnp.stack([values[indexed("process_sd", label)] for label in labels])
        noise, log_density = innovation(census.draw, sd, residual, precision)
        return abundance * jnp.exp(sd * noise), jnp.where(census.gap > 0, log_density.sum(), 0)
