"""The work of the eval command."""
