"""How two sets of picks on the same traces differ."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchtomo.data.display import html_summary
from torchtomo.data.matching import at_rows, matching_rows, origin_of
from torchtomo.data.picks import Picks
from torchtomo.drawing.comparison import draw_comparison
from torchtomo.drawing.figure import Drawing, shown
from torchtomo.drawing.hints import Figure
from torchtomo.drawing.units import show_time
from torchtomo.errors import InputError, require_positive
from torchtomo.numerics.arrays import array

# By default a hit is within this share of a period, or with no period of the median time.
HIT_TOLERANCE = 0.125
TOLERANCE_OVER_TIME = 0.03
BLUNDER_TOLERANCES, BLUNDER_ERRORS = 2, 4


@dataclass(frozen=True)
class Comparison:
    """One set of picks, held against a reference.

    Attributes
    ----------
    difference : Tensor, shape (reference picks,)
        Each pick less the reference's, s; NaN where it is rejected or missing.
    offset : Tensor, the same shape
        From the source, m.
    is_blunder : Tensor of bool, the same shape
        Beyond twice the tolerance and four of the two picks' joint errors, after the shift.
    shift : float
        The median difference, s. People put the onset at different points of the first lobe.
    tolerance : float
        A pick this near to the reference, after the shift, is a hit, s.
    reciprocity : (float or None, float or None)
        For the picks and for the reference: the median difference between reciprocal picks, s.
    """

    difference: Tensor
    offset: Tensor
    is_blunder: Tensor
    shift: float
    tolerance: float
    reciprocity: tuple[float | None, float | None]

    def __repr__(self) -> str:
        return f"Comparison(shift {show_time(self.shift)}, hits {self.hits:.1%})"

    def _repr_html_(self) -> str:
        return html_summary("Picks against a reference", self.describe())

    @property
    def kept(self) -> float:
        """The share of the reference's picks that have a usable one beside them."""
        return float(self.difference.isfinite().double().mean())

    @property
    def hits(self) -> float:
        """As a share of the reference's picks, so a rejected trace counts as a miss."""
        return float(((self.difference - self.shift).abs() <= self.tolerance).double().mean())

    @property
    def blunders(self) -> float:
        """As a share of the traces that both have picked."""
        return float(self.is_blunder.sum() / self.difference.isfinite().sum())

    def describe(self) -> list[str]:
        """The figures, in sentences."""
        ours, theirs = ("no pairs" if gap is None else show_time(gap) for gap in self.reciprocity)
        sense = "later" if self.shift >= 0 else "earlier"
        return [
            f"Of the reference's {len(self.difference):,} picks, {self.kept:.1%} have one to "
            "compare with.",
            f"Shift: the picks are {show_time(abs(self.shift))} {sense} than the reference.",
            f"Hits: {self.hits:.1%} are within {show_time(self.tolerance)} after that shift.",
            f"Blunders: {self.blunders:.1%} of those compared.",
            f"Median difference between reciprocal picks: {ours}; in the reference, {theirs}.",
        ]

    def plot(self) -> Figure:
        """Draw the differences against offset, and their histogram."""
        return shown(comparison_drawing(self)())


def comparison_drawing(found: Comparison) -> Drawing:
    """The figure that `Comparison.plot` describes."""
    has_both = found.difference.isfinite()
    columns = (array(each[has_both]) for each in (found.offset, found.difference, found.is_blunder))
    return partial(draw_comparison, *columns, shift=found.shift, tolerance=found.tolerance)


def _reciprocity(picks: Picks) -> float | None:
    gap = picks.usable_time - at_rows(picks.usable_time, picks.survey.reciprocals())
    return float(gap.abs().nanmedian()) if gap.isfinite().any() else None


def _usual_tolerance(picks: Picks, reference: Picks) -> float:
    for each in (picks, reference):
        if "period_s" in each.columns:
            return HIT_TOLERANCE * float(each.numbers("period_s").nanmedian())
    return TOLERANCE_OVER_TIME * float(reference.time.median())


def _errors(picks: Picks) -> Tensor:
    return torch.zeros_like(picks.time) if picks.error is None else picks.error.nan_to_num()


def compare(picks: Picks, reference: Picks, *, tolerance: float | None = None) -> Comparison:
    """Hold one set of picks against another of the same traces.

    Parameters
    ----------
    picks, reference : Picks
        Rows are matched by the columns `file` and `trace` if both have them, or else by position.
    tolerance : float, optional
        For a hit, s. By default it is an eighth of the picker's period, or 3 % of the median time.

    Returns
    -------
    Comparison
        With the `shift`, the shares of `hits` and `blunders`, and each set's `reciprocity`.

    Examples
    --------
    >>> picks = tt.read_picks("crosshole.csv")
    >>> tt.compare(tt.Picks(picks.survey, picks.time + 0.002), picks)
    Comparison(shift 2 ms, hits 100.0%)
    """
    require_positive("tolerance", tolerance, "a time in seconds")
    reference = reference[reference.usable]
    usable = picks[picks.usable]
    rows = matching_rows(reference.survey, origin_of(reference), usable)
    if not (rows >= 0).any():
        raise InputError(
            "the two sets have no usable pick on the same trace; check their file and trace "
            "columns, or their positions"
        )
    difference = at_rows(usable.time, rows) - reference.time
    shift = float(difference.nanmedian())
    tolerance = tolerance or _usual_tolerance(usable, reference)
    joint_error = at_rows(_errors(usable), rows).hypot(_errors(reference).double())
    limit = (BLUNDER_ERRORS * joint_error).clamp(min=BLUNDER_TOLERANCES * tolerance)
    return Comparison(
        difference=difference,
        offset=reference.survey.offset,
        is_blunder=(difference - shift).abs() > limit,
        shift=shift,
        tolerance=tolerance,
        reciprocity=(_reciprocity(usable), _reciprocity(reference)),
    )
