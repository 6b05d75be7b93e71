"""From the command line to one resolved config per job."""
