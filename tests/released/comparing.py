"""A later release may add to what an earlier one gave, and may take nothing away."""

import math


def differences(old, new, tolerance=0.0, path=""):
    """Where `new` lacks or changes something in `old`. Its dicts may have more keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        lost = [f"{path}/{key} is gone" for key in old if key not in new]
        kept = [(key, old[key], new[key]) for key in old if key in new]
    elif isinstance(old, list) and isinstance(new, list):
        lost = [] if len(old) == len(new) else [f"{path} had {len(old)} entries, and has {len(new)}"]
        kept = zip(range(len(old)), old, new, strict=False)
    elif isinstance(old, float) and isinstance(new, float) and math.isclose(old, new, rel_tol=tolerance):
        return []
    else:
        return [] if old == new else [f"{path} was {old!r}, and is {new!r}"]
    return lost + [found for key, *pair in kept for found in differences(*pair, tolerance, f"{path}/{key}")]
