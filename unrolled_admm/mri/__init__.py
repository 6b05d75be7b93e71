"""What MRI adds to the solver: masks, phantoms, scaling, noise and coil maps."""
