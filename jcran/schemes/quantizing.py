"""What a real quantizer, or a cap on the dimensions, can be combined with."""

from jcran.methods import METHODS
from jcran.methods.method import Method
from jcran.model.compressions import COMPRESSIONS
from jcran.model.compressions.compression import Compression
from jcran.model.quantizers import QUANTIZERS

KEYS = ("quantizer", "transform", "max_dimensions")


def check(method: Method, compression: Compression, shared_budget: bool) -> None:
    if not (quantization := compression.quantization).constrained:
        return
    quantizer, transform, _ = quantization
    if transform.per_antenna and not quantizer.scalar:
        real = QUANTIZERS.names(lambda row: row.scalar)
        raise ValueError(f"transform {transform.name} needs quantizer {real}")
    asked = f"quantizer {quantizer.name}" if quantizer.scalar else "max_dimensions"
    if not method.takes_quantization:
        able = METHODS.names(lambda row: row.takes_quantization)
        raise ValueError(f"{asked} needs method {able}, or your own, not {method.name}")
    if quantizer.scalar and compression.side_information:
        raise ValueError(
            f"compression {compression.name} needs long blocks for its side information, but "
            f"{asked} takes one sample at a time: use compression "
            f"{COMPRESSIONS.names(lambda row: not row.side_information)}, or quantizer "
            f"{QUANTIZERS.names(lambda row: not row.scalar)}"
        )
    if not compression.achievable:
        raise ValueError(f"compression {compression.name} does not take {asked}")
    if shared_budget and quantization.per_antenna:
        raise ValueError(
            f"{asked} on each antenna cannot share a budget: give each link its own capacity"
        )
