"""An outline's map is the distance inside it, and its slopes are that map's derivatives."""

import math

import pytest
import torch
from surveys import seeded

import torchtomo as tt
from torchtomo.inversion.blocks.shapes import Band, Contact, Space, Zone

GRID = tt.Grid.spanning(x=(0, 20), z=(-20, 0), spacing=0.25)
SPACE = Space.of(GRID, GRID.map_points())
CENTRE = torch.tensor([9.0, 11.0])
TILTED = torch.tensor([[0.8, 0.6], [-0.6, 0.8]])
RADII = torch.tensor([2.0, 5.0])


def distance_inside(shape):
    return shape.map(shape.values[None])[0]


def test_a_contact_and_a_band_give_the_distance_from_their_plane():
    height = (SPACE.nodes - CENTRE) @ TILTED[0]
    contact, band = (kind.at(SPACE, CENTRE, TILTED, RADII) for kind in (Contact, Band))
    torch.testing.assert_close(distance_inside(contact), height, atol=1e-4, rtol=0)
    torch.testing.assert_close(distance_inside(band), 2 - height.abs(), atol=1e-4, rtol=0)


@pytest.mark.parametrize(("squareness", "area"), [(-10, math.pi * 2 * 5), (10, 4 * 2 * 5)])
def test_a_zone_spans_from_an_ellipse_to_a_box(squareness, area):
    zone = Zone.at(SPACE, CENTRE, TILTED, RADII)
    values = zone.values.clone()
    values[3] = squareness
    inside = SPACE.nodes[distance_inside(zone.with_values(values)) > 0]
    assert len(inside) * 0.25**2 == pytest.approx(area, rel=0.03)
    reach = ((inside - CENTRE) @ TILTED.T).abs().amax(0)
    torch.testing.assert_close(reach, RADII, atol=0.15, rtol=0)


@pytest.mark.parametrize("kind", [Zone, Band, Contact])
def test_the_slopes_agree_with_differences(kind):
    shape = kind.at(SPACE, CENTRE, TILTED, RADII)
    first, second = torch.randn(2, len(shape.values), generator=seeded(0)) * shape.prior_std()
    shape = shape.with_values(shape.values + 0.1 * first)
    ahead, behind = shape.map(
        torch.stack([shape.values + 1e-3 * sign * second for sign in (1, -1)])
    )
    difference = (ahead - behind) / 2e-3
    miss = (second @ shape.slopes() - difference).abs()
    # A band has a crease along its middle.
    assert miss.quantile(0.98) < 0.01 * difference.abs().mean()
