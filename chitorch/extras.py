"""Access to optional dependencies, which are not imported until they are used."""

import importlib
import sys
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or raise an error that names the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}, which comes with the extra "
            f"chitorch[{extra}]: run `pip install '.[{extra}]'` in the checkout"
        ) from error


def is_instance(value: object, module: str, *names: str) -> bool:
    """Return whether `value` is of one of a module's named classes, without importing the module.

    If nothing has imported the module yet, `value` cannot be of its classes.
    """
    kinds = (getattr(sys.modules.get(module), name, None) for name in names)
    return any(kind is not None and isinstance(value, kind) for kind in kinds)
