"""The ways in which a study shares its fronthaul among the links."""

from dataclasses import dataclass

from jcran.base.choices import Choice, Table


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Split(Choice):
    """
    Attributes:
        as_given: The links keep the scenario's shares, and do not start equal.
        per_drop: Only the sum of the capacities binds, so separate links cannot be built for it.
        trained_by: The split whose mean loads, on drops of its own, become the capacities.
    """

    as_given: bool = False
    per_drop: bool = False
    trained_by: str | None = None

    @property
    def optimised(self) -> bool:
        return self.per_drop or self.trained_by is not None


SPLITS = Table(
    "split",
    Split(
        name="given",
        summary="Each link gets the scenario's share, or fronthaul_shares.",
        as_given=True,
    ),
    Split(
        name="equal",
        summary="All links get the same.",
    ),
    Split(
        name="fixed",
        summary="Each link gets its mean load under adaptive, on separate training drops.",
        trained_by="adaptive",
    ),
    Split(
        name="adaptive",
        summary="The links share one budget, as suits each drop.",
        per_drop=True,
    ),
)
