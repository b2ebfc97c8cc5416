"""Pulse Pal, through pypulsepal."""

from typing import Annotated, Self

from pydantic import Field, PositiveFloat, model_validator

from placeloop.extend import OutputSettings, Stimulus

try:
    from pypulsepal import PulsePal
except ImportError as error:
    raise ImportError(f"{error}; install placeloop with its hardware extra") from error

_HALF_CYCLE_S = 25e-6  # the library truncates durations to cycles of 50 µs; this makes it round


class PulsePalSettings(OutputSettings):
    """`pulse_ms` is the whole stimulus. With `train_hz` it is filled with pulses of `width_ms`."""

    port: str
    channels: Annotated[tuple[Annotated[int, Field(ge=1, le=4)], ...], Field(min_length=1)] = (1,)
    volts: Annotated[float, Field(ge=-10, le=10)] = 5.0
    train_hz: PositiveFloat | None = None
    width_ms: Annotated[float, Field(ge=0.1)] | None = None

    @model_validator(mode="after")
    def _check_train(self) -> Self:
        if (self.train_hz is None) != (self.width_ms is None):
            raise ValueError("give train_hz and width_ms together")
        if self.train_hz and self.width_ms and self.width_ms + 0.1 > 1000 / self.train_hz:
            raise ValueError("width_ms must be shorter than the train's period")
        return self


class PulsePalOutput:
    """Programs only its own channels, in full: the device's default is a train of one second."""

    Settings = PulsePalSettings
    self_timed = True

    def __init__(self, settings: PulsePalSettings) -> None:
        self._settings = settings

    def open(self) -> None:
        settings = self._settings
        self._device = PulsePal()
        try:
            self._device.connect(settings.port)
        except Exception as error:
            raise OSError(
                f"no Pulse Pal answers on {settings.port} ({error}); check the port"
            ) from error
        width_s = (settings.width_ms or settings.pulse_ms) / 1000
        durations_s = {
            "phase1Duration": width_s,
            "interPulseInterval": 1 / settings.train_hz - width_s if settings.train_hz else 1.0,
            "pulseTrainDuration": settings.pulse_ms / 1000,
            "pulseTrainDelay": 0.0,
            "burstDuration": 0.0,
        }
        self._program(
            isBiphasic=0,
            customTrainID=0,
            restingVoltage=0.0,
            phase1Voltage=settings.volts,
            **{name: seconds + _HALF_CYCLE_S for name, seconds in durations_s.items()},
        )

    def pulse(self, stimulus: Stimulus) -> None:
        self._device.trigger_selected_channels(
            *(each in self._settings.channels for each in (1, 2, 3, 4))
        )

    def low(self) -> None:
        self._device.stop_all_outputs()

    def probe(self) -> None:
        self._program(isBiphasic=0)  # a trigger is not acknowledged, but a parameter is

    def close(self) -> None:
        self._device.close()

    def _program(self, **parameters: float) -> None:
        for channel in self._settings.channels:
            for name, value in parameters.items():
                if not self._device.program_one_param(channel - 1, name, value):
                    raise OSError(
                        f"the Pulse Pal on {self._settings.port} does not answer; check its cable"
                    )
