"""Networks of layers: their config, their weight models, running, saving and loading them."""
