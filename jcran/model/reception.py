"""The problem's receiver at work on a forwarded signal, from all BSs or cluster by cluster."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Int

from jcran.compute import linalg, roots
from jcran.compute.indexing import set_at
from jcran.compute.linalg import adjoint, matmul
from jcran.model.clusters import ClusterView, antenna_rows, blocks_of, in_cluster
from jcran.model.receivers import few_users
from jcran.model.receivers.receiver import Reception, from_root
from jcran.model.whitened import Whitened

MOST_SNR_DB = {"float64": 130, "float32": 110}


def receive(
    problem: Whitened, signal: Complex[Array, "L N K d"], refined: bool = False
) -> Reception:
    """The users' rates and filters. `refined` keeps five digits of the rates at 90 dB."""
    if (clusters := cluster_view(problem)) is not None:
        return _clustered(problem, clusters, signal)
    return problem.receiver.receive(signal, problem.square_root, refined)


def decode(
    problem: Whitened, signal: Complex[Array, "L N K d"], coupling: Complex[Array, "LN LN"] | None
) -> Reception:
    """The reception that is reported: refined, and in noise of covariance I + `coupling`."""
    if coupling is None:
        return receive(problem, signal, refined=True)
    if (clusters := cluster_view(problem)) is not None:
        return _clustered(problem, clusters, signal, coupling)
    root = linalg.cholesky(linalg.identity_like(coupling) + coupling)

    def solved(array: Complex[Array, "L N K d"], transposed: bool) -> Complex[Array, "L N K d"]:
        return linalg.solve_lower(root, array.reshape(len(root), -1), transposed).reshape(
            array.shape
        )

    reception = receive(problem, solved(signal, False), refined=True)
    return reception._replace(filters=solved(reception.filters, True))


def resolvable(signal: Complex[Array, "L N a b"]) -> Bool[Array, ""]:
    """False where rounding loses the noise beside the signal."""
    limits = (10 ** (MOST_SNR_DB[precision] / 10) for precision in ("float64", "float32"))
    return ~(linalg.squared(signal).sum((2, 3)).max() > linalg.by_precision(signal, *limits))


def absent_users(
    problem: Whitened,
    decoded: Int[Array, " k"] | slice = slice(None),
    others: Int[Array, " j"] | slice = slice(None),
) -> Bool[Array, "k j"]:
    """Entry (k, j) says that user j does not interfere when user k is decoded."""
    index = jnp.arange(len(problem.weights))
    absent = problem.receiver.removes(index[decoded, None], index[None, others])
    if problem.members is not None:
        absent &= problem.members[decoded, :1] == problem.members[None, others, 0]
    return absent


def cluster_view(problem: Whitened) -> ClusterView | None:
    if problem.members is None:
        return None
    rows = antenna_rows(problem.members, problem.channel.shape[1])
    return ClusterView(rows, absent_users(problem))


def _clustered(
    problem: Whitened,
    clusters: ClusterView,
    signal: Complex[Array, "L N K d"],
    coupling: Complex[Array, "LN LN"] | None = None,
) -> Reception:
    """The receiver in each user's own cluster, by one factorisation of that size a user."""
    stations, antennas, users, streams = signal.shape
    assert problem.members is not None
    if coupling is None and few_users.applies(users * streams, clusters.rows.shape[1]):
        members = problem.membership
        return few_users.in_clusters(signal, members, clusters.absent, problem.square_root)
    padded = jnp.pad(signal, ((0, 1), (0, 0), (0, 0), (0, 0))).reshape(-1, users, streams)
    rows = clusters.rows
    own = in_cluster(padded, rows)
    if problem.square_root:
        others = jnp.where(clusters.absent[:, None, :, None], 0, padded[rows])
        others = others.reshape(*rows.shape, -1)
        if coupling is None:
            noise_root = roots.covariance_root(others)
        else:
            blocks = blocks_of(coupling, problem.members, antennas)
            floor = linalg.cholesky(linalg.identity_like(blocks) + blocks)
            noise_root = roots.triangular_root(jnp.concatenate([others, floor], -1))
    else:
        total = linalg.gram(signal.reshape(stations * antennas, -1))
        total = blocks_of(
            total if coupling is None else total + coupling, problem.members, antennas
        )
        removed = problem.receiver.removed_covariance(clusters, linalg.gram(own))
        noise_root = linalg.cholesky(linalg.identity_like(total) + total - removed)
    white = linalg.solve_lower(noise_root, own)
    root = roots.covariance_root(adjoint(white))
    scaled = matmul(white, adjoint(linalg.invert_lower(root)))
    places = rows, jnp.arange(users)[:, None]
    filters = set_at(jnp.zeros_like(padded), places, linalg.solve_lower(noise_root, scaled, True))
    filters = filters[: stations * antennas].reshape(signal.shape)
    return from_root(filters, root)._replace(noise_root=noise_root)
