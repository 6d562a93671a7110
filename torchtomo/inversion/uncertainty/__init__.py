"""How well the data fix one model, for each kind of ground."""
