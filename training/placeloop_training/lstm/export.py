"""From Keras to an ONNX graph with explicit state, checked before it is handed over; and back."""

import numpy as np

from placeloop.for_training import Array, open_session
from placeloop_training.backend import tf
from placeloop_training.lstm.networks import PAPER_SEQUENCE, ROOT_OFFSET, LiveNetwork, Network
from placeloop_training.onnx_graph import Graph, constants_by_operator, lstm_weights, require_equal

_TOLERANCE = 2e-3  # cm, logits and log SDs alike


def export(network: Network, examples: Array, turns: int) -> bytes:
    """`examples` is PAPER_SEQUENCE steps of counts, on which the last turn must equal Keras."""
    graph = to_onnx(network, examples.shape[1], turns)
    session = open_session(graph, "cpu")
    state = np.zeros(session.get_inputs()[1].shape, np.float32)
    for counts in np.kron(examples, np.eye(turns, dtype=np.float32)[:, -1:]):
        mixture, state = session.run(None, {"counts": counts[None, None], "state": state})
    expected = network.mixture(tf.constant(examples[None])).numpy()[0]
    require_equal(mixture, expected, _TOLERANCE)
    return graph


def to_onnx(network: Network, inputs: int, turns: int) -> bytes:
    graph = Graph("placeloop-lstm", counts=[1, 1, inputs])
    if isinstance(network, LiveNetwork):
        hidden, next_state, state_shape = _live_layers(graph, network, turns)
    else:
        hidden, next_state, state_shape = _paper_layers(graph, network, inputs)
    outputs = [
        graph.dense(head, last) for last, (_, head) in zip(hidden, network.members, strict=True)
    ]
    shape = [len(outputs), *network.shape]
    (raw,) = graph.add("Reshape", *graph.add("Concat", *outputs, axis=0), shape)
    (mixture,) = graph.add("Add", *graph.add("Mul", raw, network.scale), network.shift)

    graph.input("state", state_shape)
    graph.output("mixture", mixture, shape)
    graph.output("next_state", next_state, state_shape)
    return graph.serialise()


def restore(network: Network, graph: bytes) -> None:
    """Give a network the weights of an exported one. Inputs that it lacked get none."""
    constants = constants_by_operator(graph)
    recurrent = [layer for layers, _ in network.members for layer in layers]
    for layer, weights in zip(recurrent, constants["LSTM"], strict=True):
        kernel, *others = lstm_weights(*weights)
        added = len(layer.get_weights()[0]) - len(kernel)
        layer.set_weights([np.pad(kernel, ((0, added), (0, 0))), *others])
    *biases, (network.shift,) = constants["Add"][-len(network.members) - 1 :]
    for (_, head), matrix, bias in zip(network.members, constants["MatMul"], biases, strict=True):
        head.set_weights([*matrix, *bias])
    (network.scale,) = constants["Mul"][-1]


def _live_layers(
    graph: Graph, network: LiveNetwork, turns: int
) -> tuple[list[str], str, list[int]]:
    """The state is a queue of turns, each with every member's hidden and cell vector."""
    members, _, width = network.state_shape
    (roots,) = graph.add(
        "Sub", *graph.add("Sqrt", *graph.add("Add", "counts", ROOT_OFFSET)), ROOT_OFFSET**0.5
    )
    before, after = graph.add("Split", "state", outputs=2 * members * turns, axis=0), []
    for number, ((layer,), _) in enumerate(network.members):
        after += graph.lstm(layer, roots, *before[2 * number : 2 * number + 2])[1:]
    queue = graph.op("Concat", *before[2 * members :], *after, axis=0)
    return after[::2], queue, [len(before), 1, width]


def _paper_layers(graph: Graph, network: Network, inputs: int) -> tuple[list[str], str, list[int]]:
    """The state is the 99 earlier windows, since each sequence starts from rest."""
    (first, second), _ = network.members[0]
    (sequence,) = graph.add("Concat", "state", "counts", axis=0)
    (hidden,) = graph.add("Squeeze", graph.lstm(first, sequence)[0], [1])
    (next_state,) = graph.add("Slice", sequence, [1], [PAPER_SEQUENCE], [0])
    return [graph.lstm(second, hidden)[1]], next_state, [PAPER_SEQUENCE - 1, 1, inputs]
