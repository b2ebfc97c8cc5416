"""Arm for the rest only if the maze was learnt well. Usage: python task.py [ADDRESS]"""

import sys

from placeloop import api

WORST_ERROR_CM, LEAST_LEARNT = 15, 0.8

with api.connect(sys.argv[1] if sys.argv[1:] else "tcp://127.0.0.1:5570") as rig:
    while (status := rig.status()).phase == "run" and status.stream != "ended":
        pass

    model = status.decoders["clusterless"]
    error_cm, learnt = model.recent_error_cm or float("inf"), model.learnt_share or 0
    verdict = f"The model errs by {error_cm:.0f} cm, and knows {learnt:.0%} of the maze."
    if error_cm > WORST_ERROR_CM or learnt < LEAST_LEARNT:
        sys.exit(f"{verdict} That is too poor, so the run stays disarmed.")
    print(verdict, flush=True)
    rig.note(verdict)
    rig.arm()

    while (status := rig.status()).phase == "rest" and status.stream != "ended":
        for trigger in rig.triggers(seconds=1):
            print(f"{trigger.time:.2f} s: disrupted a replay of the {trigger.evidence['arm']} arm")
    rig.stop()
