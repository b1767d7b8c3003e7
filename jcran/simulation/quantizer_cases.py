"""The capacities at which quantizers are compared with block floating point."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jcran.model.quantizers import block_floating_point
from jcran.schemes.scheme import Scheme
from jcran.simulation import bit_steps
from jcran.simulation.plan import Plan, Target, make_plan
from jcran.simulation.study import Study

REFERENCE = block_floating_point.QUANTIZER.name
# Of the capacity that the reference needs. They only shape the figure's curves.
_SHARES = np.array([1 / 32, 1 / 16, 1 / 8, 1 / 5, 1 / 3, 1 / 2, 2 / 3, 1])


def plan(study: Study, mantissa_bits: int, tolerated_loss_percent: float) -> Plan:
    """Integer bits on each antenna run where they just fit, since more capacity would go unused.

    The others run at `fronthaul_mbps`. If that is None, they run up to the reference's capacity.
    Each scheme's target is its reference's cell rate, less the tolerated loss.
    """
    asked = make_plan(dataclasses.replace(study, fronthaul_mbps=study.fronthaul_mbps or (1e3,)))
    references = [scheme for scheme in asked.cases if scheme.quantizer == REFERENCE]
    if not references:
        raise ValueError(f"report quantizers needs a scheme with quantizer {REFERENCE}")
    if np.ptp(asked.study.fronthaul_shares or asked.source.link_shares) and any(
        scheme.split_row.as_given for scheme in references
    ):
        raise ValueError("report quantizers needs the same mantissa on all links: set split=equal")
    if asked.source.antennas is not None:
        raise ValueError("report quantizers needs the same number of antennas at all BSs")
    antennas, mhz = asked.source.shape[2], asked.study.scenario.bandwidth_mhz
    most_bits = block_floating_point.bits_at(mantissa_bits)
    bits = np.unique(np.maximum(np.floor(_SHARES * antennas * most_bits), 1))
    usual = asked.fronthaul_mbps if study.fronthaul_mbps else tuple((2 * mhz * bits).tolist())

    def capacities_mbps(scheme: Scheme) -> tuple[float, ...]:
        quantization = scheme.quantization
        if not (quantization.per_antenna and quantization.quantizer.integer_bits):
            return usual
        return tuple(bit_steps.link_steps_mbps(asked, scheme)[0][:mantissa_bits].tolist())

    cases = {scheme: capacities_mbps(scheme) for scheme in asked.cases}
    schemes, share = list(cases), 1 - tolerated_loss_percent / 100
    targets = {
        scheme: Target(share=share, reference=schemes[index])
        for scheme, index in zip(
            schemes, reference_indices([each.as_stored() for each in schemes]), strict=True
        )
    }
    return dataclasses.replace(make_plan(study, cases), asked=asked.asked, targets=targets)


def reference_indices(schemes: Sequence[Mapping[Any, Any]]) -> list[int]:
    """The index of each scheme's reference: the first that differs from it in the fewest keys."""
    references = [index for index, keys in enumerate(schemes) if keys["quantizer"] == REFERENCE]
    return [
        min(references, key=lambda index: sum(schemes[index][key] != own[key] for key in own))
        for own in schemes
    ]
