"""A small run whose every record is known, written by the log that a live run uses."""

import numpy as np

from placeloop.core.messages import Decision, Estimate, Gap, Note, Phase, Position, Spikes, Ttl
from placeloop.engine.config import Config
from placeloop.storage.events import Delivery, End, Progress
from placeloop.storage.run_log import RunLog

START, SECONDS, LAG_S, REST = 1000.0, 40, 0.25, "=rest $x_$"
# A T whose stem is the arm "0-1". The animal walks up it, and the decoder is 4 cm ahead.
SPACE = {
    "kind": "graph",
    "nodes_cm": [[0, 0], [100, 0], [100, 50], [100, -50]],
    "edges": [[0, 1], [1, 2], [1, 3]],
    "bin_cm": 10,
}
EVENTS = [
    Phase(START, "run", "start"),
    Decision(START + 5, 1, "output:laser", "held", "disarmed", START + 5, {}),
    Ttl(START + 7, 100, 3, True),
    Decision(START + 20, 2, "goal $_$", "fire", None, START + 20.1, {"mass": 0.75}),
    Phase(START + 20.0625, REST, "stimuli"),
    Delivery(START + 20.1, 2, "goal $_$", "laser", "delivered", 0.3),
    Gap(START + 22, START + 23, "messages lost"),
    Gap(START + 22.5, START + 24, "artefact", edges_kept=True),
    Note(START + 25, "groomed"),
    Phase(START + 30, "run"),
    Decision(START + 35, 3, "output:laser", "fire", None, START + 35, {}),
    Delivery(START + 35, 3, "output:laser", "laser", "late"),
]


def true_x(time):
    return 2 * (time - START) + 1


def spikes_of(second):
    """Marks widen half way, one spike comes late, two coincide, and group 7 fires only once."""
    times = START + second + np.array([0.31, 0.31, 0.7, -0.4 if second else 0.1])
    marks = np.arange(4.0 * (2 if second < 20 else 4)).reshape(4, -1) + second
    groups = [2, 2, 7 if second == 3 else 0, 0]
    return Spikes.of(times, groups, marks, [5, -1, 1, 1], np.full(4, second / 1e4))


def all_spikes():
    return Spikes.join([spikes_of(second) for second in range(SECONDS)]).in_order()


def write_run(path, events=EVENTS, finish=True):
    outputs = {"laser": {"kind": "zmq", "address": "tcp://127.0.0.1:7299", "pulse_ms": 20}}
    config = Config.model_validate({"space": SPACE, "outputs": outputs})
    log = RunLog(path, config, {"origin": "rig.toml", "rehearsal": False}, False, patient=True)
    for second in range(SECONDS):
        log.add("events", Progress(START + second, []))
        log.add_spikes(spikes_of(second))
        times = (START + second + np.arange(1, 9) / 8).tolist()
        for time in times:
            log.add("positions", Position(time, (true_x(time), 0.0)))
        for time in times:
            place = true_x(time - LAG_S) + 4, 0.0
            posterior = np.ones(20, np.float32)
            posterior[int(place[0] // 10)] = 4
            flags = second >= 2, second == 22, LAG_S
            estimate = Estimate(time, "clusterless", place, posterior / 23, 0.1, 5, 0, 1, *flags)
            log.add("estimates", estimate.summary())
            if time * 4 % 1 == 0:
                log.add_posterior(estimate)
        log.flush()
    for event in [*events, Progress(START + SECONDS, [])]:
        log.add("events", event)
    if finish:
        log.add("events", End(START + SECONDS, None, None, 0))
    log.close()
    return path
