"""From a scan to what a model is given and its reference; data sets; augmentation."""
