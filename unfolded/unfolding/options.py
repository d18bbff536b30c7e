"""The options that every method has."""

from typing import Annotated, ClassVar

from pydantic import Field

from unfolded.formats.weights import MAX_DEPTH
from unfolded.settings import Settings


class ReceiverOptions(Settings):
    """A method's `receiver.` keys. `iterations` counts the steps after the start."""

    prefix: ClassVar[str] = "receiver."
    # The keys that weights do not fix, and that their files leave out.
    free_keys: ClassVar[tuple[str, ...]] = ("iterations",)

    iterations: Annotated[int, Field(ge=0, le=MAX_DEPTH)] | None = None
