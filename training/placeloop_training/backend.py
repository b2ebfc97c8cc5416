"""TensorFlow and Keras, imported quietly, or a message that says how to get them."""

import os
import sys
import tempfile

from placeloop.for_training import needs_extra

os.environ["KERAS_BACKEND"] = "tensorflow"
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")

# TensorFlow's libraries write to the descriptor itself as they load, whatever the log level.
sys.stderr.flush()
_terminal = os.dup(2)
with tempfile.TemporaryFile() as _sink:
    os.dup2(_sink.fileno(), 2)
    try:
        import keras
        import onnx
        import tensorflow as tf

        tf.config.list_physical_devices()
        tf.function(lambda x: x + 1, jit_compile=True)(tf.zeros(1))
    except ImportError as error:
        raise ImportError(
            f"to train a network, placeloop needs TensorFlow ({error}); {needs_extra('train')}"
        ) from error
    finally:
        os.dup2(_terminal, 2)
        os.close(_terminal)

__all__ = ["keras", "onnx", "tf"]
