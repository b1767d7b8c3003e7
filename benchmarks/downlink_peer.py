"""The downlink's convex step in CVXPY, from the textbook formulas. Noise and powers are 1."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float


def convex_step(
    heard: Complex[np.ndarray, "K M LN"],
    weights: Float[np.ndarray, " K"],
    capacity_nats: Float[np.ndarray, " L"],
    precoders: Complex[np.ndarray, "LN K"],
    noise: Complex[np.ndarray, "LN LN"],
    correlated: bool = False,
    utility: str = "sum",
) -> tuple[Complex[np.ndarray, "LN K"], Complex[np.ndarray, "LN LN"], cp.Problem]:
    """One step of WMMSE with tangents on the loads, for single streams. BS 0 comes first."""
    (size, users), stations = precoders.shape, len(capacity_nats)
    antennas, sent = size // stations, precoders @ precoders.conj().T + noise
    own = np.einsum("kmr,rk->km", heard, precoders)
    total = np.eye(heard.shape[1]) + heard @ sent @ heard.conj().swapaxes(1, 2)
    filters = np.linalg.solve(total, own[..., None])[..., 0]
    gain = 1 / (1 - (filters.conj() * own).real.sum(1))
    rows = np.sqrt(gain)[:, None] * np.einsum("km,kmr->kr", filters.conj(), heard)
    offset = np.log(gain) + 1 - gain * (np.abs(filters) ** 2).sum(1)

    # The noise is measured in the present one's blocks, which keeps the cones well scaled.
    blocks = [slice(start, start + antennas) for start in range(0, size, antennas)]
    unit = [np.linalg.cholesky(noise[each, each]) for each in blocks]
    new, scale = cp.Variable((size, users), complex=True), scipy.linalg.block_diag(*unit)
    alone = [cp.Variable((antennas, antennas), hermitian=True) for _ in blocks]
    whole, seen = cp.Variable((size, size), hermitian=True), rows @ scale
    parts: list[Any] = [whole[each, each] for each in blocks] if correlated else alone
    constraints = []
    for each, root, part, given, limit in zip(
        blocks, unit, parts, alone, capacity_nats, strict=True
    ):
        white = np.linalg.inv(np.linalg.cholesky(sent[each, each]))
        tangent = cp.sum_squares(white @ new[each]) + _trace(white @ root, part) - antennas
        tangent -= 2 * np.log(np.diag(white @ root).real).sum()
        constraints += [
            tangent - cp.log_det(given) <= limit,
            cp.sum_squares(new[each]) + _trace(root, part) <= 1,
        ]
        if correlated:
            last = np.eye(each.stop)[:, each]
            constraints.append(whole[: each.stop, : each.stop] - last @ given @ last.T >> 0)

    def cost(mix: Float[np.ndarray, "n K"]) -> Any:
        """The weighted errors of those users."""
        missed = cp.sum_squares(mix @ rows @ new - mix @ np.diag(np.sqrt(gain)))
        if correlated:
            return missed + _trace(mix @ seen, whole)
        return missed + sum(
            _trace(mix @ seen[:, each], part) for each, part in zip(blocks, alone, strict=True)
        )

    if utility == "sum":
        objective = weights @ offset - cost(np.diag(np.sqrt(weights)))
    else:
        rates = cp.hstack([offset[k] - cost(np.eye(users)[k : k + 1]) for k in range(users)])
        objective = weights @ cp.log(rates) if utility == "log" else cp.min(rates / weights)
    model = cp.Problem(cp.Maximize(objective), constraints)
    model.solve(solver=cp.CLARABEL)
    found = whole.value if correlated else scipy.linalg.block_diag(*(each.value for each in alone))
    return np.asarray(new.value), scale @ found @ scale.conj().T, model


def _trace(matrix: Complex[np.ndarray, "n m"], covariance: Any) -> Any:
    """Tr(X Q X^H)."""
    return cp.real(cp.sum(cp.multiply((matrix.conj().T @ matrix).T, covariance)))
