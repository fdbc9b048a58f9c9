"""The papers' values, which are the defaults of the built-in models."""

from collections.abc import Mapping

HORST_STAGES = ("egg", "<6", "7-9", "10-12", "13-15", "16-18", ">18", "adult")

HORST = {
    # Table 3, with the slope of the 16–18 mm class corrected from the misprinted −0.0250.
    "intercept": (0.127, 0.710, 0.600, 0.820, 0.530, 1.460, 0.840),
    "slope": (0.0, -0.0025, -0.0037, -0.0190, -0.0160, -0.250, 0.0),
    # Table 1's eggs per adult, times Table 3's survivorship of subadults.
    "fecundity": (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 2204.7 * 0.308),
    # Table 1's adjusted densities of 1969; eggs and adults were counted in 1972 only.
    "initial": (1158.95, 110.39, 58.99, 24.53, 10.48, 3.74, 1.59, 2.07),
}

CHOI_STAGES = ("egg", "juvenile", "adult")

CHOI = {
    "median": (154.10, 490.52),
    "scale": (247.79, 101.36),
    "shape": (15.00, 3.23),
    "initial": (5.0, 5.0, 5.0),  # the paper does not state its first state
}

KOLAR = {
    # Hexagenia, then Chironomus, whose growth rate the paper does not state: this one comes closest to Table 4.
    "r": (0.9, 0.001),
    "K": (350.0, 100.0),
    "initial": (1.0, 1000.0),
    "competition": (0.0001, 0.001),
}

KOLAR_EFFECTS = {"immigration": 2.6, "hypoxia_events": 1.0, "toxicity": 0.5, "predation": 13.0}


def by_label(
    preset: Mapping[str, tuple[float, ...]], applies: bool, **otherwise: float
) -> Mapping[str, float | tuple[float, ...]]:
    """The preset where the model has the paper's stages, and one plain value for all stages elsewhere."""
    return preset if applies else otherwise
