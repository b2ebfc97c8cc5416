"""The model that a training goes on from."""

from dataclasses import dataclass
from pathlib import Path

import msgspec
from google.protobuf.message import DecodeError

from placeloop.for_training import (
    InputError,
    LstmSettings,
    SpikeInputs,
    read_model,
    revised,
    saved_settings,
)
from placeloop_training.lstm.export import restore
from placeloop_training.lstm.networks import Network

_INHERITED = ("preset", "inputs", "cells", "step_ms", "window_ms", "width", "members")
_AFRESH = "Leave out --start-from to train a new one."


@dataclass(frozen=True)
class Earlier:
    path: Path
    settings: LstmSettings
    inputs: SpikeInputs
    graph: bytes

    @classmethod
    def read(cls, path: Path) -> "Earlier":
        learnt = read_model(path)
        settings = saved_settings(learnt.facts, path)
        if not isinstance(settings, LstmSettings) or settings.inputs == "esa":
            raise InputError(f"{path}: is not an LSTM of units or marks. {_AFRESH}")
        try:
            inputs = msgspec.convert(learnt.facts.get("inputs"), SpikeInputs)
        except msgspec.ValidationError as error:
            raise InputError(f"{path}: model.json is damaged ({error}). {_AFRESH}") from error
        return cls(path, settings.model_copy(update={"inputs": inputs.kind}), inputs, learnt.graph)

    def handed_down(self, given: LstmSettings) -> LstmSettings:
        """The settings, with those that shape the network taken from this one."""
        own = {key: getattr(self.settings, key) for key in _INHERITED}
        for key in given.model_fields_set & own.keys():
            if getattr(given, key) not in (own[key], "auto"):
                raise InputError(f"{self.path}: was trained with {key} = {own[key]}. {_AFRESH}")
        lags_s = self.settings.lags_s
        if given.lag_s is not None and given.lag_s not in lags_s:
            raise InputError(f"{self.path}: has outputs for lag_s = {lags_s} alone. {_AFRESH}")
        return revised(given, {**own, "lags_s": lags_s}, self.path)

    def give_weights(self, network: Network) -> None:
        try:
            restore(network, self.graph)
        except (ValueError, LookupError, DecodeError) as error:
            raise InputError(
                f"{self.path}: its network is damaged, or is for a space with another number of "
                f"dimensions. {_AFRESH}"
            ) from error
