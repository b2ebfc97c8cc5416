"""A [[decoders]] table of kind "fusion"."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from placeloop.core.settings import FileName, Section


class FusionConfig(Section):
    """`weights` are by the names of decoders that stand before it."""

    kind: Literal["fusion"] = "fusion"
    name: FileName = "fusion"
    weights: Annotated[dict[str, Annotated[float, Field(ge=0, le=10)]], Field(min_length=2)]
    model: ClassVar[None] = None
    needs_signal: ClassVar[bool] = False
