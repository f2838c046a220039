"""Choosing into how many substeps each step is cut, by comparing one choice with the next."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from .._model.traced_model import TracedModel
from .._support.chunks import chunks_of
from .._support.numerics import full_precision
from . import bridge
from .series import Label, Steps
from .transition import domain_faults, euler

SUBSTEPS = 1, 3, 9, 27
# A step is cut where that changes its log-density by more than this, or by a share of it.
TOLERANCE, SHARE = 1e-3, 1e-4
BIAS = 0.01  # Of the total.
# Steps are checked in batches of this size, the least Gaussian first, until a batch passes.
BATCH = 64

Values = Float[np.ndarray, " step"]
Indices = Int[np.ndarray, " some"]
# The log-densities of some steps, each cut into so many substeps.
Densities = Callable[[Indices, int], Float[np.ndarray, " some"]]


class Refinement(NamedTuple):
    """For each step: its substeps, its log-density, and that one's error (0 if not checked)."""

    substeps: Int[np.ndarray, " step"]
    values: Values
    errors: Values

    def groups(self) -> list[tuple[int, Indices]]:
        return [(int(n), np.flatnonzero(self.substeps == n)) for n in np.unique(self.substeps)]


def cost(substeps: int) -> int:
    """Roughly the work of one step, in whole ones, or more."""
    count = bridge.nodes(substeps)
    return 1 if substeps == 1 else substeps * count * (1 + count // 8)


def chunk_size(substeps: int) -> int:
    """How many steps are worked on at once, which bounds the memory."""
    return 256 if substeps <= 1 else max(1024 // cost(substeps), 2)


def refine(
    densities: Densities,
    plain: Values,
    rough: Values,
    budget: float,
    negligible: float,
    show: Callable[[str], None],
) -> Refinement:
    """Refine the steps, whose log-densities are `plain` when whole and `rough` by Euler's rule.

    The worst go first, for as long as one evaluation of the result costs less than `budget`.
    Refinement ends once the errors of all steps that fail sum to no more than `negligible`.
    """
    count = len(plain)
    values = plain.copy()
    plan = Refinement(np.ones(count, int), values, np.zeros(count))
    typical = np.median(np.nan_to_num(plain, posinf=0, neginf=0))
    allowed = TOLERANCE + SHARE * np.clip(np.nan_to_num(typical - plain), 0, 1_000)
    queue = np.argsort(-_gap(plain, rough), kind="stable")
    # Where Euler's rule agrees by chance, the first batch still holds an even sample.
    sample = np.linspace(0, count - 1, BATCH // 4).astype(int)
    queue = np.concatenate([queue[: BATCH - len(sample)], sample, queue])
    queue = queue[np.sort(np.unique(queue, return_index=True)[1])]
    for substeps in SUBSTEPS[1:]:
        failed, finer = np.zeros(count, bool), values.copy()
        affordable = int(budget / cost(substeps))
        for start in range(0, len(queue), BATCH):
            if failed.sum() >= affordable:
                if substeps == SUBSTEPS[1]:  # The rest is taken to be like the last batch.
                    plan.errors[queue[start:]] = np.median(plan.errors[queue[:start][-BATCH:]])
                break
            show(f"Checking long steps with {substeps} substeps: {start:,} of {len(queue):,}")
            batch = queue[start : start + min(BATCH, affordable)]
            finer[batch] = densities(batch, substeps)
            plan.errors[batch] = _gap(values[batch], finer[batch])
            failed[batch] = plan.errors[batch] > allowed[batch]
            if substeps == SUBSTEPS[1] and (plan.errors[batch] <= allowed[batch] / 2).all():
                break
        # Where many fail the rest pass by chance, and small errors of one sign add up.
        with np.errstate(invalid="ignore"):
            biased = failed.sum() > len(queue) / 5 or abs(np.sum(finer - values)) > BIAS
        if biased and len(queue) <= 2 * affordable:
            failed |= finer != values
        queue = _beyond(np.flatnonzero(failed), plan.errors, negligible)
        finite = queue[np.isfinite(finer[queue])]
        plan.substeps[finite], values[finite] = substeps, finer[finite]
        # Three times the substeps gain a factor of 3 to 80, and much less at a domain's edge.
        errors = plan.errors[queue]
        plan.errors[queue] = errors / np.where(errors < 0.1, 6, 2)
        negligible *= 2.5  # Each level costs ten times the last, and a compilation.
        queue = _beyond(queue[plan.errors[queue] > allowed[queue] / 3], plan.errors, negligible)
    return plan


def _beyond(which: Indices, errors: Values, negligible: float) -> Int[np.ndarray, " kept"]:
    """These steps, the worst first, or none of them if their errors together can be spared."""
    return (
        which[np.argsort(-errors[which], kind="stable")]
        if errors[which].sum() > negligible
        else which[:0]
    )


def _gap(a: Values, b: Values) -> Values:
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.abs(a - b), nan=np.inf, posinf=np.inf)


def advice(plan: Refinement, label: Label) -> str:
    """Where the log-densities cannot be trusted, and what to do."""
    worst = int(np.argmax(plan.errors))
    return (
        f"The log-likelihood may be off by {total_error(plan):.2g}, most of all in the step to "
        f"{label(worst, True)} (by {plan.errors[worst]:.2g}). Even cut into substeps, some steps "
        "are too long for this model, or too near a point where its noise vanishes. Check the "
        "unit of time and the parameters, observe more often, or try a model that suits those "
        "values better."
    )


def total_error(plan: Refinement) -> float:
    """Small errors have either sign, as both densities integrate to 1. Large ones may not."""
    large = plan.errors > 10 * TOLERANCE
    return float(np.sum(plan.errors[large]) + np.linalg.norm(plan.errors[~large]))


def in_chunks(
    function: Callable[[TracedModel, Steps, int], Array],
    model: TracedModel,
    steps: Steps,
    which: Indices,
    substeps: int,
) -> Shaped[np.ndarray, "some ..."]:
    """`function` of some concrete steps. One compilation serves every number of them."""
    pieces = chunks_of(which, chunk_size(substeps))
    return np.concatenate(
        [np.asarray(_each(function, model, steps.take(i), substeps))[real] for i, real in pieces]
    )


@functools.partial(jax.jit, static_argnums=(0, 3))
@full_precision
def _each(function: Callable[..., Array], model: TracedModel, steps: Steps, substeps: int) -> Array:
    return jax.vmap(lambda step: function(model, step, substeps))(steps)


def log_density(model: TracedModel, step: Steps, substeps: int) -> Array:
    """One step's log-density, which is NaN outside the model's domain. 0 substeps is Euler's."""
    value = bridge.log_density(model, step, substeps) if substeps else euler(model, step)
    return value * jnp.where(domain_faults(model, step).any(), np.nan, 1).astype(value.dtype)


def check_domain(model: TracedModel, steps: Steps, label: Label) -> None:
    """Refuse data at which the model has no density."""
    found: Bool[np.ndarray, "step 2 3"] = in_chunks(
        _faults, model, steps, np.arange(len(steps.x)), 1
    )
    if found.any():
        step, end, kind = np.argwhere(found)[0]
        reason = (
            "the drift or the diffusion is not finite there",
            "the diffusion is 0 there, so the step has no density",
            f"the diffusion vanishes on the way there from {steps.x[step]:g}",
        )[kind]
        raise ValueError(
            f"{label(step, end)} is {(steps.y if end else steps.x)[step]:g}, outside the model's "
            f"domain with these parameters: {reason}. Change the parameters or the model, or "
            "leave such values out."
        )


def _faults(model: TracedModel, step: Steps, _: int) -> Array:
    return domain_faults(model, step)
