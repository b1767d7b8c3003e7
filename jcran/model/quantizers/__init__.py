"""The quantizers: a module each, and a row of this table."""

from jcran.base.choices import Table
from jcran.model.quantizers import block_floating_point, entropy_coded, lloyd_max, uniform
from jcran.model.quantizers.quantizer import IDEAL

QUANTIZERS = Table(
    "quantizer",
    IDEAL,
    entropy_coded.QUANTIZER,
    lloyd_max.QUANTIZER,
    uniform.QUANTIZER,
    block_floating_point.QUANTIZER,
)
