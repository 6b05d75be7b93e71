"""The commands behind eval.py, train.py and the console scripts."""
