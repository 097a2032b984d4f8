"""Store the signatures of a released version. Run it as write_estimators.py is."""

import inspect
import json
import sys
from importlib import import_module
from pathlib import Path

PACKAGES = ("vbmix", "vbmix.estimators", "vbmix.io", "vbmix.plots", "vbmix.radar")


def parameters(function):
    """Their names in order. A `*` marks one that must be given by name, and `=` has a default."""
    own = inspect.signature(function).parameters.values()
    return [
        "*" * (one.kind is one.KEYWORD_ONLY) + one.name + "=" * (one.default is not one.empty)
        for one in own
        if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD) and one.name != "self"
    ]


def callables():
    for package in map(import_module, PACKAGES):
        for name in package.__all__:
            value = getattr(package, name)
            members = inspect.getmembers(value) if inspect.isclass(value) else []
            found = {"": value} | {f".{key}": own for key, own in members if key[0] != "_"}
            for suffix, own in found.items():
                warns = inspect.isclass(own) and issubclass(own, Warning)
                if callable(own) and not warns and "vbmix" in str(inspect.getmodule(own)):
                    yield f"{package.__name__}.{name}{suffix}", own


if __name__ == "__main__":
    stored = {name: " ".join(parameters(own)) for name, own in callables()}
    path = Path(__file__).with_name(f"version_{sys.argv[1]}") / "signatures.json"
    path.write_text(json.dumps(stored))
