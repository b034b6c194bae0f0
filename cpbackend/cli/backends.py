"""``cpbackend backends``."""

import argparse
import importlib
import json
from typing import Any

from cpbackend.backend.choose import BACKENDS, device_names, why_unavailable
from cpbackend.tables import aligned


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> int:
    found = {name: _describe(name) for name in BACKENDS}
    if arguments.json:
        print(json.dumps(found))
        return 0
    facts = found.values()
    table = {
        "backend": list(found),
        "version": [fact.get("version", "-") for fact in facts],
        "devices": [", ".join(fact["devices"]) or f"none. {fact['reason']}" for fact in facts],
    }
    print(*aligned(table), sep="\n")
    return 0


def _describe(name: str) -> dict[str, Any]:
    if reason := why_unavailable(name):
        return {"available": False, "devices": [], "reason": reason}
    version = importlib.import_module(name).__version__
    return {"available": True, "devices": device_names(name), "version": version}
