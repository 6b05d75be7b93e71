"""Which models need their data scaled. The command asks this before it loads PyTorch."""


def needs_scaling(model: object, source: object) -> bool:
    """The σ of the paper's solvers assumes a peak of 1, which only the phantom has."""
    from unrolled_admm.models.presets import PRESETS

    return str(model) in PRESETS and str(model).startswith("paper_") and source != "phantom"
