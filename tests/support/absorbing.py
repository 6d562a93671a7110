"""Records through absorbing ground: in closed form, and by finite differences in frequency."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import torchtomo as tt

INTERVAL, SAMPLES, PITCH = 1e-4, 300, 550.0
FREQUENCY = np.fft.rfftfreq(SAMPLES, INTERVAL)


def complex_slowness(velocity, inverse_q, frequency):
    """Kjartansson's constant Q (1979), with this `velocity` at the source's pitch."""
    gamma = np.arctan(inverse_q) / np.pi
    return (frequency / PITCH) ** -gamma * (1 - 1j * np.tan(np.pi * gamma / 2)) / velocity


def source(pitch):
    """The spectrum of a Ricker wavelet whose first lobe reaches 1 % of its height at time zero."""
    ratio = FREQUENCY / pitch
    return ratio**2 * np.exp(-(ratio**2) - 2j * np.pi * 0.9 * ratio)


def as_gathers(survey, response, *, noise=0.005, uneven=1.0, seed=0):
    """From `response` : (shots, receivers, frequencies), with unequal blows and couplings."""
    random = np.random.default_rng(seed)
    shots, receivers, _ = response.shape
    pitch = PITCH * np.exp(0.08 * uneven * random.normal(size=(shots, 1, 1)))
    strength = np.exp(0.3 * uneven * random.normal(size=(shots, 1, 1)))
    coupling = np.exp(0.2 * uneven * random.normal(size=(receivers, 1)))
    traces = np.fft.irfft(response * source(pitch) * strength * coupling, SAMPLES)
    traces /= np.median(np.abs(traces).max(-1))
    traces += noise * random.normal(size=traces.shape)
    rows = np.arange(len(survey)).reshape(shots, -1)
    return [tt.Gather(each, INTERVAL, survey[own]) for each, own in zip(traces, rows, strict=True)]


def along_straight_rays(survey, shots, ground, steps=200):
    """Spherical waves. `ground` gives velocity and 1/Q at x, y and z."""
    share = (np.arange(steps)[:, None, None] + 0.5) / steps
    points = survey.sources.numpy() * (1 - share) + survey.receivers.numpy() * share
    velocity, inverse_q = np.broadcast_arrays(*ground(*points.T), points.T[0])[:2]
    offset = survey.offset.numpy()[:, None]
    response = np.zeros((len(survey), len(FREQUENCY)), complex)
    for k, frequency in enumerate(FREQUENCY[1:], 1):
        slowness = complex_slowness(velocity, inverse_q, frequency).mean(-1, keepdims=True)
        response[:, k : k + 1] = np.exp(-2j * np.pi * frequency * slowness * offset) / offset
    return response.reshape(shots, -1, len(FREQUENCY))


def by_finite_differences(survey, shots, ground, cell=0.2, border=4.0):
    """The acoustic wave equation in a section, with a border that absorbs."""
    places = survey.sensors[:, ::2].numpy()
    low, high = places.min(0) - 1, places.max(0) + 1
    x, z = (np.arange(a - border, b + border, cell) for a, b in zip(low, high, strict=True))
    velocity, inverse_q = ground(x[:, None] + 0 * z, 0, z + 0 * x[:, None])

    def nodes(points):
        steps = np.rint((points[:, ::2].numpy() - [x[0], z[0]]) / cell).astype(int)
        return (steps[:, 0] * len(z) + steps[:, 1]).reshape(shots, -1)

    def second_derivative(axis, a, b, frequency):
        def stretch(at):
            outside = np.maximum(np.maximum(a - at, at - b), 0) / border
            return 1 / (1 - 1j * 1200 / frequency * outside**2)

        steps = sparse.diags([-1.0, 1.0], [0, 1], (len(axis) - 1, len(axis))) / cell
        between = sparse.diags(stretch(axis[:-1] + cell / 2))
        return -sparse.diags(stretch(axis)) @ steps.T @ between @ steps

    sources, receivers = nodes(survey.sources)[:, 0], nodes(survey.receivers)
    forces = np.zeros((len(x) * len(z), shots), complex)
    forces[sources, np.arange(shots)] = 1
    response = np.zeros((*receivers.shape, len(FREQUENCY)), complex)
    for k in np.flatnonzero((FREQUENCY > 0) & (FREQUENCY < 3 * PITCH)):
        frequency = FREQUENCY[k]
        in_x, in_z = (
            second_derivative(*each, frequency) for each in zip((x, z), low, high, strict=True)
        )
        wavenumber = 2 * np.pi * frequency * complex_slowness(velocity, inverse_q, frequency)
        operator = sparse.kronsum(in_z, in_x) + sparse.diags(wavenumber.ravel() ** 2)
        fields = splu(operator.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(
            forces
        )
        response[..., k] = fields[receivers, np.arange(shots)[:, None]]
    return response
