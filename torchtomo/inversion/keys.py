"""The names under which a fit holds the parts that every survey may have."""

from torchtomo.inversion.blocks.anisotropy import Anisotropy
from torchtomo.inversion.blocks.delays import Delays, TimeShift
from torchtomo.inversion.blocks.field import Field
from torchtomo.inversion.blocks.ground import Ground
from torchtomo.inversion.blocks.holes import Holes
from torchtomo.inversion.blocks.parameterised import Parameterised
from torchtomo.inversion.blocks.shared_error import SharedError
from torchtomo.inversion.solver.parts import Key
from torchtomo.inversion.terms.first_arrivals import FirstArrivals
from torchtomo.inversion.terms.logged_velocities import LoggedVelocities
from torchtomo.inversion.terms.picked_times import PickedTimes

GROUND = Key[Ground]("ground")
# The same block, for code that knows which kind it is.
FIELD = Key[Field]("ground")
PARAMETERISED = Key[Parameterised]("ground")
SOURCE_DELAYS = Key[Delays]("source delays")
RECEIVER_STATICS = Key[Delays]("receiver statics")
TIME_SHIFT = Key[TimeShift]("time shift")
SHARED_ERROR = Key[SharedError]("shared error")
MEDIUM = Key[Anisotropy]("anisotropy")
HOLES = Key[Holes]("holes")

TIMES = Key[PickedTimes]("arrivals")
# The same term, for code that knows that its rays run through the grid.
ARRIVALS = Key[FirstArrivals]("arrivals")
LOG = Key[LoggedVelocities]("known velocities")
