"""Joint beamforming and fronthaul compression for cloud radio access networks."""

import lazy_loader

# The public names are in __init__.pyi. Each is imported when it is first used, so that the command
# can take charge of Ctrl-C before JAX loads.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("api", "network")]
