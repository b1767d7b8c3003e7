"""The receivers: a module each, and a row of this table."""

from jcran.base.choices import Table
from jcran.model.receivers import mmse, sic

RECEIVERS = Table("receiver", mmse.RECEIVER, sic.RECEIVER)
