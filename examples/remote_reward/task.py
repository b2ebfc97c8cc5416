"""Move the rewarded place after each block. Usage: python task.py [ADDRESS]"""

import sys
from itertools import islice

from placeloop import api

TARGETS = {"left": [[40, 50], [40, 120]], "right": [[160, 50], [160, 120]]}
BLOCKS = ["left", "right", "left", "right"]
REWARDS_A_BLOCK = 10
LONGEST_BLOCK_S = 600

with api.connect(sys.argv[1] if sys.argv[1:] else "tcp://127.0.0.1:5570") as rig:
    while (status := rig.status()).phase == "explore" and status.stream != "ended":
        pass

    for number, side in enumerate(BLOCKS, 1):
        rig.set({"triggers.target.segment_cm": TARGETS[side]})
        rig.note(f"block {number}: {side}")
        if number == 1:  # only once, so that it never undoes the operator's disarm
            rig.arm()
        for reward in islice(rig.triggers(seconds=LONGEST_BLOCK_S), REWARDS_A_BLOCK):
            print(f"{reward.time:.2f} s: rewarded {side}", flush=True)
    rig.stop()
