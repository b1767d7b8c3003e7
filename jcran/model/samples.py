"""One design on drawn samples, really quantized. It shares no formula with the kernels."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jcran.model.quantizers.quantizer import Quantizer
from jcran.model.receivers.receiver import Receiver
from jcran.problem import Problem


class SentDesign(NamedTuple):
    """A design with its bits. `rows` are the directions that are quantized, at any scale."""

    beamformers: Complex[np.ndarray, "K M d"]
    rows: Complex[np.ndarray, "L N N"]
    bits: Float[np.ndarray, "L N"]
    decoding_order: Int[np.ndarray, " K"]


def measure(
    problem: Problem,
    design: SentDesign,
    quantizer: Quantizer,
    receiver: Receiver,
    samples: int,
    generator: np.random.Generator,
) -> tuple[Float[np.ndarray, " K"], Float[np.ndarray, "L N"]]:
    """The users' rates, and the entropy of each real sample of each output, in bits."""
    from scipy.linalg import block_diag

    samples += -samples % quantizer.block_samples

    def drawn() -> tuple[Complex[np.ndarray, "K d n"], _Forwarded]:
        symbols = _complex_normal(generator, *design.beamformers.shape[::2], samples)
        stations = [
            _forward(problem, design, station, quantizer, symbols, generator)
            for station in range(len(design.bits))
        ]
        forwarded, errors, signal, noises, entropies = zip(*stations, strict=True)
        joined = np.concatenate(forwarded), np.concatenate(errors), np.concatenate(signal)
        return symbols, _Forwarded(*joined, block_diag(*noises), np.array(entropies))

    # The filters learn the errors' covariance from other samples than they are scored on.
    errors = drawn()[1].errors
    covariance = errors @ errors.conj().T / samples
    symbols, outputs = drawn()
    sent = outputs.samples.any(1) & errors.any(1)
    noise = (outputs.noise + covariance)[sent][:, sent]
    owners = np.nonzero(design.bits)[0][sent]
    decoding = _decoding(problem, receiver, design.decoding_order, owners)
    rates = _rates(outputs.samples[sent], symbols, outputs.signal[sent], noise, decoding)
    return rates, outputs.entropies


class _Forwarded(NamedTuple):
    """Outputs, their errors, what the users send into them, and their noise's covariance."""

    samples: Complex[np.ndarray, "p n"]
    errors: Complex[np.ndarray, "p n"]
    signal: Complex[np.ndarray, "p K d"]
    noise: Complex[np.ndarray, "p p"]
    entropies: Float[np.ndarray, "*L N"]


def _forward(
    problem: Problem,
    design: SentDesign,
    station: int,
    quantizer: Quantizer,
    symbols: Complex[np.ndarray, "K d n"],
    generator: np.random.Generator,
) -> _Forwarded:
    """One BS's outputs that have bits, each scaled to unit gain."""
    assert quantizer.quantize is not None
    bits, entropies = design.bits[station], np.zeros(design.bits.shape[1])
    rows = design.rows[station] / np.linalg.norm(design.rows[station], axis=1, keepdims=True).clip(
        1e-300
    )
    signal = np.einsum("pn,knm,kmd->pkd", rows, problem.channel[station], design.beamformers)
    noise, covariance = _noise(problem, station, rows, design.beamformers, symbols, generator)
    deviations = np.sqrt(((np.abs(signal) ** 2).sum((1, 2)) + covariance.diagonal().real) / 2)
    heard = np.tensordot(signal, symbols) + noise
    forwarded = np.zeros_like(heard)
    for row in np.flatnonzero(bits):
        parts = heard[row].view(float) / deviations[row]
        decoded, entropies[row] = quantizer.quantize(parts, bits[row])
        if decoded.any():
            forwarded[row] = (decoded * (parts @ parts) / (decoded @ parts)).view(complex)
    sent = bits != 0
    forwarded = forwarded[sent] * deviations[sent, None]
    errors = np.where(forwarded.any(1, keepdims=True), forwarded - heard[sent], 0)
    return _Forwarded(forwarded, errors, signal[sent], covariance[sent][:, sent], entropies)


def _complex_normal(generator: np.random.Generator, *shape: int) -> Complex[np.ndarray, "*shape"]:
    return generator.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def _noise(
    problem: Problem,
    station: int,
    rows: Complex[np.ndarray, "p N"],
    beamformers: Complex[np.ndarray, "K M d"],
    symbols: Complex[np.ndarray, "K d n"],
    generator: np.random.Generator,
) -> tuple[Complex[np.ndarray, "p n"], Complex[np.ndarray, "p p"]]:
    """What the rows pass of one BS's noise, and its covariance. Each sample has its own error."""
    sources: list = [(problem.noise[station], 1.0, 1.0)]
    if problem.channel_error is not None:
        for error, beams, own in zip(
            problem.channel_error[station], beamformers, symbols, strict=True
        ):
            sources.append((error, np.linalg.norm(beams @ own, axis=0), np.linalg.norm(beams)))
    drawn = np.zeros((len(rows), symbols.shape[-1]), complex)
    total = np.zeros((len(rows), len(rows)), complex)
    for covariance, amplitudes, rms in sources:
        values, vectors = np.linalg.eigh(covariance)
        root = rows @ vectors * np.sqrt(np.maximum(values, 0))
        drawn += root @ _complex_normal(generator, len(values), drawn.shape[1]) * amplitudes
        total += rms**2 * root @ root.conj().T
    return drawn, total


class _Decoding(NamedTuple):
    """The outputs that each user is decoded from, and the users that are cancelled before it."""

    outputs: Bool[np.ndarray, "K P"]
    cancelled: Bool[np.ndarray, "K K"]


def _decoding(
    problem: Problem,
    receiver: Receiver,
    order: Int[np.ndarray, " K"],
    stations: Int[np.ndarray, " P"],
) -> _Decoding:
    place: Any = np.argsort(order)
    cancelled = np.array(receiver.removes(place[:, None], place[None]))
    clusters = np.ones(problem.channel.shape[1::-1], bool)
    if problem.clusters is not None:
        clusters = np.asarray(problem.clusters)
    cancelled &= (clusters[:, None] == clusters[None]).all(2) & (place[:, None] != place[None])
    return _Decoding(clusters[:, stations], cancelled)


def _rates(
    forwarded: Complex[np.ndarray, "P n"],
    symbols: Complex[np.ndarray, "K d n"],
    signal: Complex[np.ndarray, "P K d"],
    noise: Complex[np.ndarray, "P P"],
    decoding: _Decoding,
) -> Float[np.ndarray, " K"]:
    """The users' rates, from the SINR that is measured after each one's MMSE filter."""
    rates = np.zeros(len(symbols))
    for user, (outputs, cancelled) in enumerate(zip(*decoding, strict=True)):
        own = signal[outputs]
        left = own[:, ~cancelled].reshape(len(own), -1 if len(own) else 0)
        total = noise[outputs][:, outputs] + left @ left.conj().T
        filters = np.linalg.solve(total, own[:, user])
        if not filters.any():
            continue
        filters = np.linalg.svd(filters, full_matrices=False)[0][
            :, : np.linalg.matrix_rank(filters)
        ]
        estimates = filters.conj().T @ forwarded[outputs]
        estimates -= np.tensordot(
            np.einsum("pa,pkd->akd", filters.conj(), own[:, cancelled]), symbols[cancelled]
        )
        fitted = np.linalg.lstsq(estimates.T, symbols[user].T)[0].T @ estimates
        rates[user] = _log2_det(symbols[user]) - _log2_det(symbols[user] - fitted)
    return rates


def _log2_det(samples: Complex[np.ndarray, "d n"]) -> float:
    return np.linalg.slogdet(samples @ samples.conj().T)[1] / np.log(2)
