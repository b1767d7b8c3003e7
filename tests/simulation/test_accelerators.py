"""The accelerators' code path, on a CPU that is taken for one."""

import dataclasses
import math
import re
from typing import NamedTuple
from unittest import mock

import fake_gpu
import jax
import numpy as np
import pytest
import toy_methods
from helpers import NETWORK
from kernels import slow
from numpy.testing import assert_allclose

import jcran
from jcran import Scheme, Study
from jcran.api import batch, kernels
from jcran.compute import loops
from jcran.compute.compiler import map_drops
from jcran.compute.indexing import set_at
from jcran.compute.loops import iterate
from jcran.network.drop import Sample
from jcran.network.sources.generated import generate_drop
from jcran.simulation import footprint, memory, sizing
from jcran.simulation.plan import make_plan

GB = 10**9


@pytest.mark.parametrize(
    "study",
    [
        Study(NETWORK),
        slow(Study(dataclasses.replace(NETWORK, users_per_cell=5), Scheme(receiver="mmse"))),
    ],
    ids=["sic", "linear"],
)
def test_one_compilation_serves_every_chunk_within_the_estimate(study, patch_tracing):
    """The drops outnumber the lanes, so they queue."""
    study = dataclasses.replace(study, fronthaul_mbps=[40, 120], drops=7, chunk_size=3)
    one_by_one = jcran.simulate(study)
    patch_tracing(loops, "lanes_to_fill", lambda entries: 4)
    with fake_gpu.as_on_a_gpu() as compiled:
        together = jcran.simulate(study)
    assert len(compiled) == 2  # the generator's and the scheme's
    assert_allclose(together.rate_mbps, one_by_one.rate_mbps, atol=1e-4)
    assert_allclose(together.iterations, one_by_one.iterations, atol=1)
    plan = make_plan(study)
    estimate, planned = 6 * footprint.task_bytes(plan), fake_gpu.planned_bytes(compiled[-1])
    assert 0.5 < estimate / planned < 2 and sizing.device_bytes(plan, 3) >= estimate


def test_channels_stay_on_the_device_from_drawing_to_solving(monkeypatch):
    network = dataclasses.replace(NETWORK, pilot_length=8)
    scheme = Scheme(toy_methods.first_antenna_in_jax, receiver="mmse")
    study = Study(
        network,
        scheme,
        [40, 120],
        scheduler=jcran.Scheduler("round_robin", users_per_slot=1),
        drops=3,
    )
    on_the_host, solve, given = jcran.simulate(study), kernels.solve, []
    monkeypatch.setattr(
        kernels, "solve", lambda drops, *rest: given.append(drops) or solve(drops, *rest)
    )
    with fake_gpu.as_on_a_gpu():
        assert_allclose(jcran.simulate(study).rate_mbps, on_the_host.rate_mbps, rtol=1e-9)
    arrays = [
        array for drops in given for array in (drops.problem.channel, drops.problem.channel_error)
    ]
    assert len(arrays) == 4 and all(isinstance(array, jax.Array) for array in arrays)


def on_a_gpu(monkeypatch, device_gb, host_gb):
    device = mock.Mock(memory_stats=lambda: {"bytes_limit": device_gb * GB})
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_devices", lambda: [device])
    monkeypatch.setattr(memory, "spare_bytes", lambda: {"the host": host_gb * GB})


def test_a_chunk_fills_a_large_device_beside_a_small_host(monkeypatch):
    plan = make_plan(Study(fronthaul_mbps=120, drops=10**4, precision="float32"))
    on_a_gpu(monkeypatch, 80, 8)
    chunk = sizing.choose_chunk_size(plan)
    assert chunk > 2000 and sizing.device_bytes(plan, chunk) > 8 * GB
    on_a_gpu(monkeypatch, 2, 8)
    assert 100 < sizing.choose_chunk_size(plan) < 400


def test_the_estimate_counts_the_eigensolvers_scratch_up_to_its_bound(monkeypatch):
    on_a_gpu(monkeypatch, 80, 64)
    plan = make_plan(Study(jcran.Network(user_antennas=4), drops=10**4, precision="float32"))

    def scratch_bytes(chunk):
        return sizing.device_bytes(plan, chunk) - chunk * footprint.task_bytes(plan)

    assert scratch_bytes(100) == pytest.approx(100 * 420 * 1049 * 8)
    assert scratch_bytes(5000) == pytest.approx(2**26 * 8, rel=1e-4)


def test_no_call_of_the_eigensolver_takes_millions_of_matrices(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def beams(channel):
        return jcran.solve(jcran.Problem(channel, 1, 1, 8), "separate", effort=0).beamformers

    channel = jax.ShapeDtypeStruct((30_000, 1, 100, 1, 4), np.complex64)
    text = jax.export.export(jax.jit(beams), platforms=["cuda"])(channel).mlir_module()
    batches = re.findall(r"@cusolver_syevd_ffi.*? : \(tensor<((?:\d+x)*)4x4x", text)
    counts = [math.prod(map(int, each.split("x")[:-1])) for each in batches]
    assert 30_000 < max(counts) < 2**16


def test_a_chunk_too_large_for_the_device_is_refused(monkeypatch):
    on_a_gpu(monkeypatch, 2, 64)
    with pytest.raises(ValueError, match=r"on each device, which has 2.0 GB. Lower chunk_size"):
        sizing.choose_chunk_size(make_plan(Study(drops=1000, chunk_size=1000)))


@pytest.mark.parametrize(("receiver", "antennas"), [slow("mmse", 4), ("sic", 40)])
def test_float32_asks_for_no_factorisation_that_a_gpu_would_not_batch(receiver, antennas):
    channel = np.ones((2, 4, 150, antennas, 2), np.complex64)

    def rates(channel):
        problem = jcran.Problem(channel, 1, 1, 8)
        return jcran.solve(problem, compression="wyner_ziv", receiver=receiver).rates

    text = jax.export.export(jax.jit(rates), platforms=["cuda"])(channel).mlir_module()
    calls = re.findall(
        r"custom_call @cusolver_([a-z]+)_ffi.*? : \(tensor<(?:\d+x)*?(\d+)x(\d+)x[cf]", text
    )
    most_rows = {"potrf": np.inf, "syevd": np.inf, "geqrf": 128, "gesvd": 32, "gesvdj": 32}
    assert "potrf" in {name for name, *_ in calls}
    assert [call for call in calls if int(call[1]) > most_rows.get(call[0], 0)] == []


@pytest.mark.parametrize("clusters", [None, np.ones((70, 2), bool)], ids=["whole", "clusters"])
@pytest.mark.slow
def test_no_complex128_is_scattered_which_a_gpu_would_do_row_by_row(clusters, patch_tracing):
    patch_tracing(jax, "default_backend", lambda: "gpu")
    patch_tracing(loops, "lanes_to_fill", lambda entries: 2)

    def run(channel, indices):
        problem = jcran.Problem(channel, 1, 1, 8, clusters=clusters)
        drops = map_drops(
            generate_drop, Sample(indices, 0 * indices), (0, NETWORK, None), vectorise=True
        )
        return jcran.solve(problem, receiver="mmse").rates, drops

    with jax.enable_x64():
        export = jax.export.export(jax.jit(run), platforms=["cuda"])
        text = export(np.ones((3, 2, 70, 2, 2), complex), np.arange(3)).mlir_module()
    kinds = re.findall(r'"stablehlo.scatter".*\n.*?: tensor<(\w+(?:<f\d+>)?)>', text)
    assert "f64" in kinds and "complex<f64>" not in kinds


class Squared(NamedTuple):
    matrix: jax.Array
    done: jax.Array


@jax.custom_jvp
def square(matrix):
    """Its products are in rules that JAX traces late, as the solvers' are."""

    def step(_, state):
        return Squared(state.matrix @ state.matrix, ~state.done)

    return iterate(step, matrix, Squared(matrix, jax.numpy.array(False))).matrix


square.defjvps(lambda move, _, matrix: move @ matrix + matrix @ move)


def square_of_channel(drop, shared):
    return square(drop.problem.channel[0, 0].real)


def test_no_product_of_a_kernel_falls_to_tf32(patch_tracing):
    patch_tracing(jax, "default_backend", lambda: "gpu")
    channel = np.ones((2, 1, 1, 8, 8), "f4")

    def run(channel):
        drops = batch.Drops(jcran.Problem(channel, 1, 1, 8), {})
        return batch.run(square_of_channel, drops, None).sum()

    with fake_gpu.as_on_a_gpu() as kernels:
        assert run(channel) == 2 * 8**3
    texts = [kernel.as_text() for kernel in kernels]
    for function in (run, jax.vmap(run), jax.vmap(jax.grad(run)), jax.jacfwd(run)):
        texts.append(jax.jit(function).lower(channel).as_text())
    for text in texts:
        products = re.findall(r"(?: dot\(|stablehlo.dot_general).*", text)
        assert products and all("highest" in product.lower() for product in products)


@pytest.mark.slow
def test_time_sharing_and_the_baseline_can_be_batched_as_on_a_gpu(patch_tracing):
    """A solver's rule for `vmap` fails inside a `cond` that differs between drops."""
    patch_tracing(jax, "default_backend", lambda: "gpu")

    def serving(channel):
        problem = jcran.Problem(channel, 1, 1, 4)
        return jcran.schedule(problem, "min", method="baseline", receiver="mmse").designs.serving

    assert jax.eval_shape(serving, np.ones((2, 2, 3, 2, 1), "c8")).shape == (2, 24, 3)


@pytest.mark.parametrize(
    "options",
    [{"utility": "log", "effort": 0}, slow({"utility": "log"}), slow({"quantizer": "lloyd_max"})],
)
def test_an_ascent_that_follows_an_attempt_can_be_batched_as_on_a_gpu(patch_tracing, options):
    patch_tracing(jax, "default_backend", lambda: "gpu")

    def rates(channel):
        return jcran.solve(jcran.Problem(channel, 1, 1, 4), **options).rates

    assert jax.eval_shape(rates, np.ones((2, 2, 3, 2, 1), "c8")).shape == (2, 3)


def test_a_scatter_in_parts_gives_the_same_entries(patch_tracing):
    patch_tracing(jax.lax, "platform_dependent", lambda *given, cpu, default: default(*given))
    with jax.enable_x64():
        index, values = np.array([2, 9]), jax.numpy.array([3 + 4j, 5j])
        assert set_at(jax.numpy.full(3, 1j), index, values).tolist() == [1j, 1j, 3 + 4j]
