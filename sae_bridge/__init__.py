"""Small-area child mortality, Fay–Herriot and survival models for surveys, checked against R."""

from lazy_loader import attach_stub as _attach_stub

__version__ = "0.1.0"

# __init__.pyi lists the public names. Each is loaded on first use, so that `import sae_bridge` stays quick.
__getattr__, __dir__, __all__ = _attach_stub(__name__, __file__)
