"""The capacities at which quantizers are compared with block floating point."""

import dataclasses

import numpy as np

from jcran.model.quantizers import block_floating_point
from jcran.schemes.scheme import Scheme
from jcran.simulation.plan import Plan, make_plan
from jcran.simulation.study import Study

REFERENCE = block_floating_point.QUANTIZER.name
# Of the capacity that the reference needs.
_SHARES = np.append([1 / 32, 1 / 16, 1 / 11], np.geomspace(1 / 8, 1, 15))


def plan(study: Study, mantissa_bits: int) -> Plan:
    """Whole bits on each antenna run where they just fit, since more capacity would go unused.

    The others run at `fronthaul_mbps`. If that is None, they run up to the reference's capacity.
    """
    asked = make_plan(dataclasses.replace(study, fronthaul_mbps=study.fronthaul_mbps or (1e3,)))
    references = [scheme for scheme in asked.cases if scheme.quantizer == REFERENCE]
    if not references:
        raise ValueError(f"report quantizers needs a scheme with quantizer {REFERENCE}")
    if np.ptp(asked.study.fronthaul_shares or asked.source.link_shares) and any(
        scheme.split_row.as_given for scheme in references
    ):
        raise ValueError("report quantizers needs the same mantissa on all links: set split=equal")
    antennas, mhz = asked.source.shape[2], asked.study.scenario.bandwidth_mhz
    most_bits = block_floating_point.bits_at(mantissa_bits)
    bits = np.unique(np.maximum(np.floor(_SHARES * antennas * most_bits), 1))
    usual = asked.fronthaul_mbps if study.fronthaul_mbps else tuple((2 * mhz * bits).tolist())

    def capacities_mbps(scheme: Scheme) -> tuple[float, ...]:
        quantization = scheme.quantization
        if not (quantization.per_antenna and quantization.quantizer.whole_bits):
            return usual
        assert quantization.quantizer.points is not None
        bits = quantization.quantizer.points().bits[:mantissa_bits]
        return tuple((2 * mhz * quantization.dimensions(antennas) * bits).tolist())

    cases = {scheme: capacities_mbps(scheme) for scheme in asked.cases}
    return dataclasses.replace(make_plan(study, cases), asked=asked.asked)
