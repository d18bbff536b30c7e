"""What a training run can be told."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from unfolded.errors import InputError
from unfolded.evaluation.monte_carlo import Snr
from unfolded.settings import Settings, added
from unfolded.training.losses import LossKind

Schedule = Literal["end_to_end", "layerwise", "progressive"]
Count = Annotated[int, Field(ge=1, le=10**7)]


class TrainerSettings(Settings):
    """The keys under `trainer`, which the configuration page describes."""

    prefix: ClassVar[str] = "trainer."

    max_steps: Count = 300
    blocks: Annotated[int, Field(ge=1, le=65536)] | None = None
    snr_db: tuple[Snr, Snr] | None = None
    learning_rate: Annotated[float, Field(gt=0, le=10)] = 0.05
    loss: LossKind = "bits"
    learn: Annotated[tuple[str, ...], Field(min_length=1)] | None = None
    shared: bool = False
    schedule: Schedule = "end_to_end"
    variations: tuple[dict[str, Any], ...] = ()
    validate_every: Count = 50
    validation_batches: Annotated[int, Field(ge=1, le=10000)] = 8
    accumulate: Annotated[int, Field(ge=1, le=1024)] = 1
    devices: Annotated[int, Field(ge=1, le=64)] = 1
    nodes: Annotated[int, Field(ge=1, le=1024)] = 1
    design: bool = added(False)
    papr_db: Annotated[float, Field(gt=0, le=60)] | None = added(None)
    rd_weight: Annotated[float, Field(ge=0, le=100)] = added(0.0)
    recompute: bool = added(False)
    window: Annotated[int, Field(ge=1)] | None = added(None)
    # Each is a mapping with a `_target_`, or the object or the function that it stands for.
    optimizer: Any = added(None)
    scheduler: Any = added(None)
    callbacks: Any = added(None)

    def idle_keys(self) -> dict[str, str]:
        has_rate = isinstance(self.optimizer, dict) and "lr" in self.optimizer
        return {"learning_rate": "beside trainer.optimizer.lr"} if has_rate else {}

    def check(self) -> None:
        if self.snr_db and self.snr_db[0] > self.snr_db[1]:
            raise InputError("trainer.snr_db must be [lowest, highest]")
        if self.papr_db is not None and not self.design:
            raise InputError(
                "trainer.papr_db limits what is learned of the transmitter: add trainer.design=true"
            )
        if self.shared and self.schedule != "end_to_end":
            raise InputError(f"trainer.schedule={self.schedule} needs trainer.shared=false")
