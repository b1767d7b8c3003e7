"""The fronthaul compression schemes: a module each, and a row of this table."""

from jcran.base.choices import Table
from jcran.model.compressions import single_user, wyner_ziv, wyner_ziv_pooled

COMPRESSIONS = Table(
    "compression", single_user.COMPRESSION, wyner_ziv.COMPRESSION, wyner_ziv_pooled.COMPRESSION
)
