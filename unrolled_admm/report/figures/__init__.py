"""The pictures. Only this folder imports matplotlib's figures."""
