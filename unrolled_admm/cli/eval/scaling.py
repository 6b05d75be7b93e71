"""Which models need their data scaled. It imports nothing, because the command asks before it loads PyTorch."""


def needs_scaling(model: object, source: object) -> bool:
    """The σ of the paper's solvers assumes a peak of 1, which only the phantom has."""
    return str(model).startswith("paper_") and source != "phantom"
