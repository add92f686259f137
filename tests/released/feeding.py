"""The seeded samples that a lone node is fed, before its state is saved and after."""

import numpy as np

from unsmear.nodes.custom import Source

LENGTH = 8192


def signals(case):
    """A smeared signal, and the symbols it was made from."""
    random = np.random.RandomState(1)  # numpy promises never to change this generator
    shape, dtype = (LENGTH, case["channels"], 2), np.dtype(case["dtype"])
    parts = [0.5**0.5, 0.5**0.5 * 1j] if dtype.kind == "c" else [1, 0]
    clean = (2.0 * random.randint(2, size=shape) - 1) @ parts
    smeared = clean + 0.3 * np.roll(clean, 1, axis=0) + 0.02 * random.normal(size=shape) @ parts
    if case["identifies"]:
        smeared, clean = clean, smeared
    return smeared.astype(dtype), clean.astype(dtype)


def feed(node, case, start, count):
    if isinstance(node, Source):
        return node.read(count)
    x, reference = (signal[start : start + count] for signal in signals(case))
    return node.process(x, reference=reference) if case["reference"] else node.process(x)
