"""Makes sure that the names ``dp``, ``lpmodels`` and ``validation`` mean the packages installed with this one.

Python looks beside the running script first, and these are names that people give their own files.
"""

import importlib.util
import os
import sys

_LOWER_PACKAGES = ("dp", "lpmodels", "validation")
_HERE = os.path.dirname(os.path.realpath(__file__))


def claim_package_names() -> None:
    """Loads ours where the namesake cannot be meant, and else says which file to rename."""
    for name in _LOWER_PACKAGES:
        ours = os.path.join(os.path.dirname(_HERE), name, "__init__.py")
        imported = sys.modules.get(name)
        found = getattr(imported, "__file__", None) if imported else _origin(name)
        if not os.path.exists(ours) or (found and os.path.realpath(found) == ours):
            continue
        if imported or (found and _may_be_wanted(found)):
            raise ImportError(
                f"{found or name} hides the package {name!r}, which is part of leadtime; give yours another name"
            )
        spec = importlib.util.spec_from_file_location(name, ours)
        assert spec is not None
        assert spec.loader is not None
        sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[name])


def _origin(name: str) -> str | None:
    """The file that importing the name would run. A mere folder has none."""
    spec = importlib.util.find_spec(name)
    return None if spec is None else spec.origin


def _may_be_wanted(namesake: str) -> bool:
    """False if it is the running script itself, or if the program is our own command line."""
    program = sys.argv[0] if sys.argv else ""
    is_command_line = program == "-m" and "leadtime" in sys.orig_argv
    return not is_command_line and os.path.realpath(program) not in (
        os.path.realpath(namesake),
        os.path.join(_HERE, "__main__.py"),
    )
