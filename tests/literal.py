"""The paper's convex step in CVXPY, written out one user and one link at a time.

All is whitened, as for the peer. An `error` is the channel's error covariances, [L, K, N, N].
"""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy.linalg import block_diag

from benchmarks.peer import Instance

Case = tuple[Instance, np.ndarray, np.ndarray]


def covariance(
    instance: Instance, v: np.ndarray, q: np.ndarray, users: Any, error: Any = None
) -> np.ndarray:
    if error is not None:
        q = q + np.einsum("k,lkab->lab", (abs(v) ** 2).sum((1, 2)), error)
    total = block_diag(*(q + np.eye(q.shape[-1]))).astype(complex)
    for k in users:
        signal = np.concatenate(instance.channel[:, k]) @ v[k]
        total += signal @ signal.conj().T
    return total


def interferers(instance: Instance, k: int) -> list[int]:
    first = k + 1 if instance.receiver == "sic" else 0
    return [j for j in range(first, len(instance.weights)) if j != k]


def filter_and_weight(case: Case, k: int, error: Any = None) -> tuple[np.ndarray, np.ndarray]:
    instance, v, q = case
    heard = np.ones(len(q), bool) if instance.clusters is None else instance.clusters[k]
    rows = np.repeat(heard, q.shape[-1])
    signal = np.concatenate(instance.channel[:, k]) @ v[k]
    matched = np.zeros_like(signal)
    interference = covariance(*case, interferers(instance, k), error)[np.ix_(rows, rows)]
    matched[rows] = np.linalg.solve(interference, signal[rows])
    weight = np.eye(v.shape[-1]) + signal.conj().T @ matched
    return matched @ np.linalg.inv(weight), weight


def exact_loads(instance: Instance, v: np.ndarray, q: np.ndarray, error: Any = None) -> np.ndarray:
    total, n = covariance(instance, v, q, range(len(v)), error), q.shape[-1]
    starts = range(0, len(total), n)
    if instance.compression == "single_user":
        entropy = np.array([np.linalg.slogdet(total[i : i + n, i : i + n])[1] for i in starts])
    else:
        joint = [np.linalg.slogdet(total[: i + n, : i + n])[1] for i in starts]
        entropy = np.diff(joint, prepend=0.0)
    return entropy - np.linalg.slogdet(q)[1]


def limits(instance: Instance, loads: list[Any]) -> list[Any]:
    """The quantities that a feasible design keeps at or below zero."""
    excess = [load - limit for load, limit in zip(loads, instance.capacity_nats, strict=True)]
    if instance.compression == "wyner_ziv_pooled":
        excess = [sum(excess[: i + 1]) for i in range(len(excess))]
    if instance.total_capacity_nats is not None:
        excess.append(sum(loads) - instance.total_capacity_nats)
    return excess


def surrogate(case: Case, error: Any = None) -> tuple[cp.Problem, list[cp.Variable]]:
    """In complex V and Hermitian Q, with no change of variables. Also those, V first."""
    instance, v0, q0 = case
    (users, _, streams), (stations, n, _) = v0.shape, q0.shape
    v = [cp.Variable(v0.shape[1:], complex=True) for _ in range(users)]
    q = [cp.Variable((n, n), hermitian=True) for _ in range(stations)]
    signals = [np.concatenate(instance.channel[:, k]) @ v[k] for k in range(users)]

    def power(rows: np.ndarray, senders: Any) -> Any:
        blocks = zip(np.hsplit(rows, stations), q, strict=True)
        noise = sum(cp.real(cp.trace(b.conj().T @ b @ (np.eye(n) + x))) for b, x in blocks)
        for k in range(0 if error is None else users):
            passed = np.trace(rows @ block_diag(*error[:, k]) @ rows.conj().T).real
            noise += passed * cp.sum_squares(v[k])
        return noise + sum(cp.sum_squares(rows @ signals[j]) for j in senders)

    value = -instance.rho * sum(cp.sum_squares(x - x0) for x, x0 in zip(q, q0, strict=True))
    for k, alpha in enumerate(instance.weights):
        u, w = filter_and_weight(case, k, error)
        root = np.linalg.cholesky(w).conj().T
        mse = cp.sum_squares(root - root @ u.conj().T @ signals[k])
        mse += power(root @ u.conj().T, interferers(instance, k))
        value += alpha * (np.linalg.slogdet(w)[1] - mse + streams)
    total = covariance(*case, range(users), error)
    if instance.compression == "single_user":
        total = total * np.kron(np.eye(stations), np.ones((n, n)))
    predictors = np.vsplit(np.linalg.inv(np.linalg.cholesky(total)), stations)
    entropy = exact_loads(*case, error) + np.linalg.slogdet(q0)[1]
    loads = [
        entropy[i] + power(predictors[i], range(users)) - n - cp.log_det(q[i])
        for i in range(stations)
    ]
    constraints = [x <= 0 for x in limits(instance, loads)] + [cp.sum_squares(x) <= 1 for x in v]
    return cp.Problem(cp.Maximize(value), constraints), [*v, *q]
