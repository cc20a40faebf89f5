"""What knows nothing of radio: checks, files, pytrees, numerics, and the choices for each backend."""
