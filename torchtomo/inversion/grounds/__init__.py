"""Each kind of ground at its start: smooth, layered or anisotropic."""
