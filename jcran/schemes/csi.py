"""What a scheme knows of the channels, in a study with pilots."""

from dataclasses import dataclass

from jcran.base.choices import Choice, Table


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CSI(Choice):
    """
    Attributes:
        from_pilots: It has the estimates, and its rates pay for their error and for the pilots.
        ignores_error: Its design takes the estimates for the channels.
    """

    from_pilots: bool = True
    ignores_error: bool = False


CSI_KINDS = Table(
    "csi",
    CSI(
        name="estimated",
        summary="With pilots, the design knows the estimates and the covariance of their error.",
    ),
    CSI(
        name="ignore_error",
        summary="The design takes the estimates for the channels, and is scored under the error.",
        ignores_error=True,
    ),
    CSI(
        name="perfect",
        summary="The true channels are known, and no time goes to pilots.",
        from_pilots=False,
    ),
)
