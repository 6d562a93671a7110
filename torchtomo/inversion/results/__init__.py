"""From a finished fit to what users get: the tomogram, predicted times and the misfit."""
