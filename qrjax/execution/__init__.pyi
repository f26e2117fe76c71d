from .algorithms import TWAP as TWAP
from .algorithms import VWAP as VWAP
from .algorithms import Algorithm as Algorithm
from .algorithms import AlmgrenChriss as AlmgrenChriss
from .algorithms import Close as Close
from .algorithms import Participation as Participation
from .algorithms import Passive as Passive
from .algorithms import Scheduled as Scheduled
