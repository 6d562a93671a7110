"""The names under which a fit holds the parts that every survey may have."""

from torchtomo.inversion.blocks.anisotropy import Anisotropy
from torchtomo.inversion.blocks.bodies import FieldWithBodies
from torchtomo.inversion.blocks.changes import Changes
from torchtomo.inversion.blocks.delays import delay_keys
from torchtomo.inversion.blocks.field import Field
from torchtomo.inversion.blocks.ground import Ground
from torchtomo.inversion.blocks.holes import Holes
from torchtomo.inversion.blocks.parameterised import Parameterised
from torchtomo.inversion.blocks.shared_error import SharedError
from torchtomo.inversion.solver.parts import Key
from torchtomo.inversion.terms.first_arrivals import FirstArrivals
from torchtomo.inversion.terms.picked_times import PickedTimes

GROUND = Key[Ground]("ground")
# The same block, for code that knows which kind it is.
FIELD = Key[Field]("ground")
WITH_BODIES = Key[FieldWithBodies]("ground")
PARAMETERISED = Key[Parameterised]("ground")
SHARED_ERROR = Key[SharedError]("arrivals: shared error")
MEDIUM = Key[Anisotropy]("anisotropy")
CHANGES = Key[Changes]("changes")
HOLES = Key[Holes]("holes")

TIMES = Key[PickedTimes]("arrivals")
# The same term, for code that knows that its rays run through the grid.
ARRIVALS = Key[FirstArrivals]("arrivals")
SOURCE_DELAYS, RECEIVER_STATICS, TIME_SHIFT = delay_keys(TIMES.name)
