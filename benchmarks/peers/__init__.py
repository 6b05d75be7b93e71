"""Other packages: their adapters, their tuning, and the settings that it chose."""
