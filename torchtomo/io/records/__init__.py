"""From record files and their geometry to gathers."""
