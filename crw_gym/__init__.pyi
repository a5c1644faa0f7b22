from .env.graph import GraphObservation as GraphObservation
from .env.saved_state import EnvState as EnvState
from .env.single import CRWEnv as CRWEnv
from .env.vector import CRWVectorEnv as CRWVectorEnv
from .network.description import Network as Network
from .network.files.reading import load_network as load_network
from .network.generated.families import random_network as random_network
from .network.loading import Loading as Loading

__version__: str
