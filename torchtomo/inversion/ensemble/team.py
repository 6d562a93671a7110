"""Who fits an ensemble's members: this process, its workers, or the ranks."""

from torchtomo.inversion.ensemble.member import Member
from torchtomo.inversion.options import InvertOptions
from torchtomo.numerics.teams import ALONE, Team, team_at_hand

# Beyond either, one member's operations are large enough for threads to share, and several
# members at once would take gigabytes.
MOST_PICKS_FOR_WORKERS = 20_000
MOST_NODES_FOR_WORKERS = 100_000


def team_for(member: Member, options: InvertOptions) -> Team:
    """For members like this one. A user's own functions are never sent to another process."""
    if options.callback is not None or callable(options.start):
        return ALONE
    times = member.times
    is_small = len(times.data) <= MOST_PICKS_FOR_WORKERS
    is_small &= times.grid.size <= MOST_NODES_FOR_WORKERS
    return team_at_hand(is_light=is_small and times.residual.device.type == "cpu")
