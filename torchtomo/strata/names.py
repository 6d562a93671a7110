"""What the waves in layered ground are called."""

PHASES = ("direct", "refraction", "reflection", "outlier")


def phase_names(interfaces: int) -> list[tuple[str, int]]:
    """Each phase's name and its layer, in the order in which times are listed."""
    refractions = [("refraction", layer) for layer in range(1, interfaces + 1)]
    reflections = [("reflection", layer) for layer in range(interfaces)]
    return [("direct", 0), *refractions, *reflections]
