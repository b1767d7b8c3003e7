"""Scoring, filling and measuring designs that the caller made."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Complex

from jcran.api import arguments, batch
from jcran.api.batch import Drops
from jcran.base import checks
from jcran.base.checks import Tensor
from jcran.compute.primitives import held_constant, refusal
from jcran.model import filling, scoring
from jcran.model import samples as sampling
from jcran.model.quantizers import QUANTIZERS
from jcran.model.receivers import RECEIVERS
from jcran.model.whitened import Design
from jcran.model.whitening import Model, Orders
from jcran.problem import Problem
from jcran.schemes.scheme import Scheme
from jcran.solution import Evaluation, Measurement


def evaluate(
    problem: Problem,
    beamformers: Any,
    quantizers: Any,
    compression: str = "single_user",
    receiver: str = "sic",
    *,
    utility: str = "sum",
    quantizer: str = "ideal",
    transform: str = "designed",
    max_dimensions: int | None = None,
    decoding_order: Any = None,
    decompression_order: Any = None,
) -> Evaluation:
    r"""Score any design by the exact formulas, and say whether it is feasible.

    User k's rate is :math:`\log_2 \det(I + V_k^H H_k^H A^H J_k^{-1} A H_k V_k)`, where J is the
    covariance of all that is forwarded but for that user and any already cancelled. Link l's load
    is :math:`\log_2 \det(I + A_l Y_l A_l^H)`, where Y is the covariance of what its BS hears: under
    Wyner-Ziv, given the BSs decompressed before it. With a real quantizer, each row a of A costs
    the fewest bits that reach its SQNR, :math:`a Y_l a^H`, and the rates are those of really
    sending these: J then holds the covariance of all outputs' errors.

    It works under `jax.jit`, `vmap`, `jvp` and `grad`, in the design and in the problem's arrays.

    Args:
        problem: One drop or a batch. Batch axes broadcast across all the arguments.
        beamformers: V, [..., K, M, d], in the root of the power's unit.
        quantizers: A, [..., L, N, N]. For a quantization noise Q, pass `inv(cholesky(Q))`.
        compression: As in `solve`.
        receiver: As in `solve`.
        utility: As in `solve`. It only chooses the default `decoding_order`.
        quantizer: As in `solve`.
        transform: As in `solve`. Without one, A must be diagonal.
        max_dimensions: The most rows of each A that may be other than zero.
        decoding_order: User indices, [..., K]. The default is the best for the `utility`.
        decompression_order: BS indices, [..., L]. The default is that of `solve`.

    Returns:
        The rates and loads in bits per complex sample, the powers, and whether all limits hold.

    >>> import numpy as np, jcran
    >>> problem = jcran.Problem(np.ones((1, 1, 1, 1)), power=9, noise=1, capacity=4)
    >>> scored = jcran.evaluate(problem, [[[3]]], [[[1]]])
    >>> round(float(2 ** scored.rates[0]), 6), round(float(2 ** scored.fronthaul[0]), 6)
    (5.5, 11.0)
    """
    scheme, problem = arguments.scheme_and_problem(
        problem,
        compression=compression,
        receiver=receiver,
        utility=utility,
        quantizer=quantizer,
        transform=transform,
        max_dimensions=max_dimensions,
    )
    arrays = arguments.orders(problem, decoding_order, decompression_order)
    arrays |= arguments.design(problem, beamformers=beamformers, quantizers=quantizers)
    return batch.run(_evaluate_drop, Drops(problem, arrays), scheme.model)


def fill_links(
    problem: Problem,
    beamformers: Any,
    quantizers: Any = None,
    compression: str = "single_user",
    *,
    quantizer: str = "ideal",
    transform: str = "designed",
    max_dimensions: int | None = None,
    decompression_order: Any = None,
) -> Complex[Tensor, "*batch L N N"]:
    """Scale each quantizer until its link's load, as `evaluate` gives it, equals the capacity.

    Under Wyner-Ziv that load is given the BSs decompressed before it. A `total_capacity` is
    shared equally among the links that can take it. A dead link, or a zero quantizer, gives zero.
    A link is left short of full once its quantization noise is 160 dB (float32: 80 dB) below the
    thermal noise. In a wideband problem, one factor scales a link's quantizers in all subbands.

    With a real quantizer or `max_dimensions`, A is also rotated until its outputs are uncorrelated.
    Only the strongest are kept, and their bits are rounded if they must be whole.

    It works under `jax.jit` and `vmap`. Without those options it also works under `jvp` and `grad`,
    in the design and in the problem's arrays.

    Args:
        problem: One drop or a batch. Batch axes broadcast across all the arguments.
        beamformers: V, [..., K, M, d], in the root of the power's unit.
        quantizers: A, [..., L, N, N], at any scale. None means a Q in proportion to the noise. That
            noise includes what any `channel_error` adds under these beamformers.
        compression: As in `solve`.
        quantizer: As in `solve`.
        transform: As in `solve`. Without one, all that counts of A is whether it is zero.
        max_dimensions: As in `solve`.
        decompression_order: BS indices, [..., L]. The default is that of `solve` and `evaluate`.

    Returns:
        The scaled quantizers, [..., L, N, N].

    >>> import numpy as np, jcran
    >>> problem = jcran.Problem(np.ones((1, 1, 1, 1)), power=4, noise=1, capacity=4)
    >>> round(abs(jcran.fill_links(problem, [[[2]]]).item()) ** 2, 6)  # (2**4 - 1) / (4 + 1)
    3.0
    """
    # No receiver has a part in the loads, and this one takes any clusters.
    scheme, problem = arguments.scheme_and_problem(
        problem,
        compression=compression,
        receiver="mmse",
        quantizer=quantizer,
        transform=transform,
        max_dimensions=max_dimensions,
    )
    given = {} if quantizers is None else {"quantizers": quantizers}
    arrays = arguments.orders(problem, None, decompression_order)
    arrays |= arguments.design(problem, beamformers=beamformers, **given)
    drops = Drops(problem, arrays)
    if not scheme.quantization.constrained:
        return batch.run(_fill_drop, drops, scheme.model)
    filled = batch.run(_fill_drop, held_constant(drops), scheme.model)
    reason = "with a real quantizer or max_dimensions, fill_links has no derivative"
    return refusal(drops, reason)(filled)


def measure(
    problem: Problem,
    beamformers: Any,
    quantizers: Any,
    quantizer: str,
    receiver: str = "sic",
    *,
    transform: str = "designed",
    decoding_order: Any = None,
    samples: int = 50_000,
    seed: int = 0,
) -> Measurement:
    """Draw symbols and noise, really quantize what each BS hears, and apply the receiver.

    Each row of A, or without a transform each antenna, is quantized at the bits that `evaluate`
    gives it. A user's rate comes from the SINR that is measured after its filter. So this tests the
    model behind `solve` and `evaluate`. It runs in NumPy, and not under JAX's transformations.

    Args:
        problem: One drop or a batch. Batch axes broadcast across all the arguments.
        beamformers: V, [..., K, M, d].
        quantizers: A, [..., L, N, N].
        quantizer: As in `solve`, but not `ideal`.
        receiver: As in `solve`.
        transform: As in `solve`.
        decoding_order: As in `evaluate`.
        samples: Complex samples a drop. A rate is then good to about 2 / sqrt(samples) bits.
        seed: With a drop's place in the batch, it decides what is drawn.

    Returns:
        The measured rates, and the measured entropy of each output.

    >>> import numpy as np, jcran
    >>> problem = jcran.Problem(np.ones((1, 1, 1, 1)), power=15, noise=1, capacity=2)
    >>> found = jcran.solve(problem, quantizer="lloyd_max")
    >>> measured = jcran.measure(problem, found.beamformers, found.quantizers, "lloyd_max")
    >>> found.rates.round(1), measured.rates.round(1), measured.entropies.round(1)
    (array([1.3]), array([1.3]), array([[1.]]))
    """
    if not (row := QUANTIZERS[quantizer]).scalar:
        real = QUANTIZERS.names(lambda row: row.scalar)
        raise ValueError(f"quantizer {quantizer} cannot be built: measure needs {real}")
    if isinstance(problem, Problem) and problem.wideband:
        raise ValueError("measure does not take a wideband problem: give it problem.by_subband()")
    if checks.is_traced(problem, beamformers, quantizers, decoding_order):
        raise ValueError("measure runs in NumPy: call it outside jit, vmap and grad")
    samples, seed = (
        checks.whole_number("samples", samples, 100),
        checks.whole_number("seed", seed, 0),
    )
    options: Any = {"receiver": receiver, "quantizer": quantizer, "transform": transform}
    scored = evaluate(problem, beamformers, quantizers, decoding_order=decoding_order, **options)
    per_antenna = Scheme(**options).quantization.per_antenna
    assert scored.bits is not None
    if not np.isfinite(scored.bits).all():
        raise ValueError(f"a row of the quantizers is finer than {quantizer} can be with any bits")
    arrays = arguments.design(problem, beamformers=beamformers, quantizers=quantizers)
    arrays |= {"bits": scored.bits, "decoding_order": scored.decoding_order}
    drops = Drops(problem, arrays).broadcast()
    batch = drops.problem.batch_shape

    def of_drop(index: int) -> Measurement:
        drop = jax.tree.map(lambda leaf: _in_double(leaf[np.unravel_index(index, batch)]), drops)
        rows, generator = drop.arrays.pop("quantizers"), np.random.default_rng([seed, index])
        design = sampling.SentDesign(
            rows=np.tril(np.triu(rows)) if per_antenna else rows, **drop.arrays
        )
        return Measurement(
            *sampling.measure(drop.problem, design, row, RECEIVERS[receiver], samples, generator)
        )

    measured = map(of_drop, range(math.prod(batch)))
    return jax.tree.map(lambda *each: np.reshape(each, batch + each[0].shape), *measured)


def _in_double(array: Any) -> np.ndarray:
    inexact = np.issubdtype(array.dtype, np.inexact)
    return np.asarray(array, np.result_type(array.dtype, float) if inexact else None)


def _orders(arrays: dict[str, Any]) -> Orders:
    return Orders(arrays.get("decoding_order"), arrays.get("decompression_order"))


def _evaluate_drop(drop: Drops, model: Model) -> Evaluation:
    design = Design(drop.arrays["beamformers"], drop.arrays["quantizers"])
    orders = scoring.best_orders(drop.problem, model, design, _orders(drop.arrays))
    return scoring.evaluate(drop.problem, model, design, orders)


def _fill_drop(drop: Drops, model: Model) -> Complex[Array, "L N N"]:
    problem, arrays = drop
    given = arrays["beamformers"], arrays.get("quantizers"), _orders(arrays)
    return filling.fill_links(problem, model, *given)
