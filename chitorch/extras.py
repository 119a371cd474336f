"""Libraries that chitorch works with, but does not import until they are used."""

import importlib
import sys
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}, which comes with the extra "
            f"chitorch[{extra}]: run `pip install '.[{extra}]'` in the checkout"
        ) from error


def is_instance(value: object, module: str, name: str) -> bool:
    """`isinstance` for another library's class. If nothing has imported it, `value` is not one."""
    kind = getattr(sys.modules.get(module), name, None)
    return kind is not None and isinstance(value, kind)
