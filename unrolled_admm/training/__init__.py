"""Training with Lightning. Nothing else in the package imports this folder, but the train command."""
