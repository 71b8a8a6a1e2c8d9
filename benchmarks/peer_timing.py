"""How a peer times its steps for us: a burst for each line of input."""

import statistics
import sys
import time

SECONDS = 1.5


def serve(step):
    for _ in range(4):  # TorchScript optimises during the first calls
        step()
    for _ in sys.stdin:
        times, deadline = [], time.perf_counter() + SECONDS
        while (start := time.perf_counter()) < deadline:
            step()
            times.append(time.perf_counter() - start)
        print("seconds", statistics.mean(times), flush=True)
