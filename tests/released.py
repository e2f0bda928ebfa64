"""The interface of release 0.1.0, as that release itself printed it."""

import json
import re
from pathlib import Path

SAMPLES = Path(__file__).parent / "version_1"
# The tolerance was in no page of the manual, and the changelog withdraws it.
RELEASED = json.loads(re.sub(r" (--)?tolerance=?", "", (SAMPLES / "interface.json").read_text()))


def check_json(value, path):
    """Each object in a command's output has its released keys. ``path`` starts as the command's name."""
    if isinstance(value, list):
        for each in value:
            check_json(each, path)
    elif isinstance(value, dict):
        assert not set(RELEASED["json"].get(path, "").split()) - value.keys(), path
        for key, each in value.items():
            check_json(each, f"{path}.{'*' if f'{path}.*' in RELEASED['json'] else key}")
