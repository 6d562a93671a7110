"""Random ground, wavelets and noise, for training, the demo and the tests.

Times are in dominant periods, and distances in channel spacings. Each module keeps the ranges that
it draws from in one frozen dataclass. They are meant to be wider than what the field gives, and the
shipped weights were trained on these. A `Range` of wavelengths belongs to a smooth random
function along the spread.
"""
