# The data as they were acquired.
kind: null
