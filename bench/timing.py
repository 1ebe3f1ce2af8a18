import time


def best_of(count, call, patience=float("inf")):
    """The least time of up to `count` calls, and the last result. Repeats stop after `patience` seconds."""
    times = []
    while len(times) < count and sum(times) < patience:
        began = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - began)
    return min(times), result
