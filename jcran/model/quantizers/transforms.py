"""What a real quantizer acts on."""

from dataclasses import dataclass

from jcran.base.choices import Choice, Table


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Transform(Choice):
    per_antenna: bool = False


DESIGNED = Transform(
    name="designed",
    summary="A real quantizer acts on the outputs of a transform, each with bits of its own.",
)
PER_ANTENNA = Transform(
    name="per_antenna",
    summary="A real quantizer acts on each antenna, all with the same bits.",
    per_antenna=True,
)
TRANSFORMS = Table("transform", DESIGNED, PER_ANTENNA)
