"""The settings of `train`. They are the keys of ``experiment=train``, under the same names."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from hybridfilt.core.errors import InputError, unknown
from hybridfilt.core.settings import check_choice, check_count, check_number

LOSSES = ("forecast", "likelihood", "simulation")
OPTIMIZERS = ("auto", "adam", "levenberg_marquardt")
ACTIVATIONS = ("tanh", "relu", "silu")
SCHEDULES = ("cosine", "constant")
_OF_ADAM = ("batch", "rate", "physics_rate", "schedule")
_UNDER_TRAINING = (
    "rate",
    "physics_rate",
    "weight_decay",
    "epochs",
    "physics_epochs",
    "window",
    "batch",
    "steps",
    "patience",
)


@dataclass(frozen=True)
class Options:
    horizon: int = 5
    held_out: float = 0.2
    validation: float = 0.2
    warm_up: int = 4
    hidden: Sequence[int] | None = None
    activation: str | None = None
    hidden_states: int = 0
    lags: int = 1
    memory: int = 0
    position: bool = True
    learn: Sequence[str] = ()
    freeze: Sequence[str] = ()
    loss: str = "forecast"
    optimizer: Any = "auto"  # a name, or a function of the groups of parameters
    schedule: Any = "cosine"  # a name, or a function of the optimiser
    window: int | None = None
    batch: int = 64
    steps: int = 10
    physics_epochs: int = 8
    epochs: int = 20
    patience: int = 8
    rate: float = 0.02
    physics_rate: float = 0.1
    weight_decay: float = 0.01

    @classmethod
    def of(cls, given: dict[str, Any]) -> "Options":
        names = [field.name for field in fields(cls)]
        for name in given:
            if name not in names:
                raise InputError(unknown("option of train", name, names))
        one_width = not isinstance(given.get("hidden"), list | tuple | None)
        widths: dict[str, Any] = {"hidden": [given["hidden"]]} if one_width else {}
        return cls(**given | widths)

    @property
    def widths(self) -> list[int]:
        """Of the built-in network's layers. Levenberg-Marquardt gets as much from fewer weights."""
        return list(self.hidden) if self.hidden is not None else [16 if self.loss == "simulation" else 32]

    @property
    def needs_no_gradient(self) -> bool:
        """Whether Levenberg-Marquardt does all the training, if the model allows it."""
        return self.loss == "simulation" and self.optimizer in ("auto", "levenberg_marquardt")

    def __post_init__(self) -> None:
        self._check_optimizer()
        if self.loss not in LOSSES:
            raise InputError(unknown("training.loss", self.loss, LOSSES))
        for name in ("held_out", "validation", "rate", "physics_rate"):
            check_number(getattr(self, name), _key(name), 0, 1)
        check_number(self.weight_decay, "training.weight_decay", 0, 1e6 if self.loss == "simulation" else 1)
        for name in ("warm_up", "memory", "hidden_states", "epochs", "physics_epochs"):
            check_count(getattr(self, name), _key(name), 0)
        for name in ("horizon", "lags", "batch", "steps", "patience"):
            check_count(getattr(self, name), _key(name))
        if self.window is not None:
            check_count(self.window, "training.window", 2 if self.loss == "simulation" else 1)
        if self.activation is not None:
            check_choice(self.activation, "activation", ACTIVATIONS)
        for width in self.widths:
            check_count(width, "hidden")
        if isinstance(self.learn, str) or isinstance(self.freeze, str):
            raise InputError("learn and freeze are lists of names, such as ['physics.damping'], not one string")

    def _check_optimizer(self) -> None:
        for name, known in (("optimizer", OPTIMIZERS), ("schedule", SCHEDULES)):
            if not callable(value := getattr(self, name)) and value not in known:
                raise InputError(unknown(f"training.{name}", value, known))
        for keyword, key in (("lr", "rate and physics_rate"), ("weight_decay", "weight_decay")):
            if keyword in getattr(self.optimizer, "keywords", ()):
                raise InputError(f"The optimiser's {keyword} differs from part to part; set training.{key} instead.")
        if self.needs_no_gradient:
            for name in _OF_ADAM:
                if getattr(self, name) != getattr(Options, name):
                    raise InputError(f"training.{name} is Adam's; leave it out, or set training.optimizer=adam.")


def _key(name: str) -> str:
    return f"training.{name}" if name in _UNDER_TRAINING else name
