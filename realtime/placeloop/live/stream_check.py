"""Refusing a network that was trained on other channels or units than it is being given."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from placeloop.core.errors import InputError
from placeloop.core.messages import Spikes
from placeloop.decoders.lstm.inputs import UNKNOWN, SpikeInputs
from placeloop.decoders.network import Bundle
from placeloop.signal.continuity import same_rate

_SURELY_SEEN = 100  # spikes; an input expected to fire this often is not merely quiet
_REMEDY = "Train a model on this rig's data."


def check_signal(bundle: Bundle[Any, Any], rate_hz: float, channels: Sequence[int]) -> None:
    trained = bundle.signal
    if trained is None:
        return
    if not same_rate(rate_hz, trained.rate_hz):
        difference = f"at {trained.rate_hz:g} Hz, but the stream runs at {rate_hz:g} Hz"
    elif differing := set(channels) ^ set(trained.channels):
        difference = (
            f"on {len(trained.channels)} channels, but the stream has {len(channels)}; "
            f"channels {_list(map(str, sorted(differing)))} differ"
        )
    else:
        return
    raise InputError(f"{bundle.config.model}: was trained {difference}. {_REMEDY}")


def check_spikes(bundle: Bundle[Any, Any], spikes: Spikes, seconds: float = 0.0) -> None:
    """With `seconds`, these are all the spikes of that long, so that absences count as well."""
    inputs, origin = bundle.inputs, bundle.config.model
    if not isinstance(inputs, SpikeInputs) or inputs.esa:
        return
    keys = inputs.keys_of(spikes)
    unknown = set(map(tuple, keys[inputs.index(spikes) == UNKNOWN].tolist()))
    if unknown and not bundle.config.cells:
        names = _list(map(inputs.describe, sorted(unknown)))
        raise InputError(
            f"{origin}: the stream has {names}, which the model does not know. {_REMEDY}"
        )
    expected: Counter[tuple[int, int]] = Counter()
    for key, rate_hz in zip(inputs.keys, inputs.rates_hz, strict=True):
        expected[key] += round(rate_hz * seconds)
    present = set(map(tuple, keys.tolist()))
    if missing := [
        key for key, count in expected.items() if count >= _SURELY_SEEN and key not in present
    ]:
        names = _list(map(inputs.describe, missing))
        raise InputError(f"{origin}: the model needs {names}, which the stream lacks. {_REMEDY}")


def _list(names: Iterable[str]) -> str:
    listed = list(names)
    return ", ".join(listed[:4]) + (f" and {len(listed) - 4} more" if len(listed) > 4 else "")
