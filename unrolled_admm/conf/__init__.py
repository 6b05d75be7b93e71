"""The Hydra configs of both commands."""
