"""From Keras to an ONNX graph with explicit state, checked before it is handed over.

The graph is put together from ONNX's own fused LSTM operator. Converters turn a Keras 3 LSTM into
a generic loop, and have no way to expose the paper network's window as state.
"""

from typing import Any

import numpy as np

from placeloop.errors import RunError
from placeloop.messages import Array
from placeloop.networks.runtime import open_session
from placeloop_training.backend import onnx, tf
from placeloop_training.lstm.networks import PAPER_SEQUENCE, ROOT_OFFSET, LiveNetwork, Network

_TOLERANCE = 2e-3  # cm, logits and log SDs alike
_OPSET, _IR_VERSION = 17, 8


class _Graph:
    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.constants: list[Any] = []

    def add(self, operator: str, *inputs: Any, outputs: int = 1, **attributes: Any) -> list[str]:
        """Inputs are names, arrays of floats or lists of integers."""
        names = [each if isinstance(each, str) else self._constant(each) for each in inputs]
        results = [f"value{len(self.nodes)}_{number}" for number in range(outputs)]
        self.nodes.append(onnx.helper.make_node(operator, names, results, **attributes))
        return results

    def lstm(self, layer: Any, sequence: str, *state: str) -> list[str]:
        """All hidden states, the last one, and the last cell state."""
        # Keras orders the gates input, forget, cell, output; ONNX input, output, forget, cell.
        kernel, recurrent, bias = (
            np.concatenate([np.split(weights.T, 4)[gate] for gate in (0, 3, 1, 2)])[None]
            for weights in layer.get_weights()
        )
        biases = np.hstack([bias, np.zeros_like(bias)])
        initial = ("", *state) if state else ()
        return self.add(
            "LSTM",
            sequence,
            kernel,
            recurrent,
            biases,
            *initial,
            outputs=3,
            hidden_size=layer.units,
        )

    def _constant(self, value: Any) -> str:
        array = np.asarray(value, np.int64 if isinstance(value, list) else np.float32)
        self.constants.append(onnx.numpy_helper.from_array(array, f"constant{len(self.constants)}"))
        return str(self.constants[-1].name)


def export(network: Network, examples: Array) -> bytes:
    """`examples` is PAPER_SEQUENCE steps of counts, on which the graph must equal Keras."""
    graph = to_onnx(network, examples.shape[1])
    session = open_session(graph, "cpu")
    state = np.zeros(session.get_inputs()[1].shape, np.float32)
    for counts in examples:
        mixture, state = session.run(None, {"counts": counts[None, None], "state": state})
    expected = network.mixture(tf.constant(examples[None])).numpy()[0]
    if not np.allclose(mixture, expected, rtol=1e-4, atol=_TOLERANCE):
        raise RunError(
            "the ONNX graph differs from the Keras network by "
            f"{np.abs(mixture - expected).max():.3g}, "
            "so it was not saved. Install the versions in constraints.txt, and train again."
        )
    return graph


def to_onnx(network: Network, inputs: int) -> bytes:
    graph = _Graph()
    if isinstance(network, LiveNetwork):
        hidden, next_state, state_shape = _live_layers(graph, network)
    else:
        hidden, next_state, state_shape = _paper_layers(graph, network, inputs)
    outputs = []
    for last, (_, head) in zip(hidden, network.members, strict=True):
        kernel, bias = head.get_weights()
        outputs += graph.add("Add", *graph.add("MatMul", last, kernel), bias)
    shape = [len(outputs), *network.shape]
    (raw,) = graph.add("Reshape", *graph.add("Concat", *outputs, axis=0), shape)
    (mixture,) = graph.add("Add", *graph.add("Mul", raw, network.scale), network.shift)

    helper = onnx.helper

    def tensors(**shapes: list[int]) -> list[Any]:
        return [
            helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, size)
            for name, size in shapes.items()
        ]

    graph.nodes.append(helper.make_node("Identity", [mixture], ["mixture"]))
    graph.nodes.append(helper.make_node("Identity", [next_state], ["next_state"]))
    body = helper.make_graph(
        graph.nodes,
        "placeloop-lstm",
        tensors(counts=[1, 1, inputs], state=state_shape),
        tensors(mixture=shape, next_state=state_shape),
        graph.constants,
    )
    model = helper.make_model(
        body, opset_imports=[helper.make_opsetid("", _OPSET)], ir_version=_IR_VERSION
    )
    onnx.checker.check_model(model)
    return bytes(model.SerializeToString())


def _live_layers(graph: _Graph, network: LiveNetwork) -> tuple[list[str], str, list[int]]:
    """The state is each member's hidden and cell vector."""
    members, _, width = network.state_shape
    (roots,) = graph.add(
        "Sub", *graph.add("Sqrt", *graph.add("Add", "counts", ROOT_OFFSET)), ROOT_OFFSET**0.5
    )
    before, after = graph.add("Split", "state", outputs=2 * members, axis=0), []
    for number, ((layer,), _) in enumerate(network.members):
        after += graph.lstm(layer, roots, *before[2 * number : 2 * number + 2])[1:]
    return after[::2], graph.add("Concat", *after, axis=0)[0], [2 * members, 1, width]


def _paper_layers(graph: _Graph, network: Network, inputs: int) -> tuple[list[str], str, list[int]]:
    """The state is the 99 earlier windows, since each sequence starts from rest."""
    (first, second), _ = network.members[0]
    (sequence,) = graph.add("Concat", "state", "counts", axis=0)
    (hidden,) = graph.add("Squeeze", graph.lstm(first, sequence)[0], [1])
    (next_state,) = graph.add("Slice", sequence, [1], [PAPER_SEQUENCE], [0])
    return [graph.lstm(second, hidden)[1]], next_state, [PAPER_SEQUENCE - 1, 1, inputs]
