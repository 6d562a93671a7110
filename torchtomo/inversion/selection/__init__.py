"""Which kind of ground is reported, and the doubt that its rivals add."""
