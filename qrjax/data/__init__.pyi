from .dataset import Dataset as Dataset
from .dataset import Day as Day
from .opening import open_days as open_days
from .opening import read_events as read_events
from .tally import Account as Account
from .vendors.lobster_export import write_lobster as write_lobster
from .writing import write_events as write_events
