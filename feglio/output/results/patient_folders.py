"""The name of each patient's folder, which lies inside the cohort's and is no other's on any file system."""

import collections
import hashlib
import re
import unicodedata
from collections.abc import Sequence

INDEX, TABLE = "cohort.json", "cohort.csv"
PLAIN = re.compile(r"\w([\w .+-]*\w)?")
TAKEN = re.compile(r".*\.(json|csv|tsv|xlsx|html|toml)|(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)
LONGEST = 100  # bytes


def name_folders(names: Sequence[str]) -> dict[str, str]:
    """Return each patient's folder.

    A plain name is its own folder's. Any other ends in ~ and its hash, as no plain one can.
    """
    alike = collections.Counter(map(_fold_case, names))

    def folder(name: str) -> str:
        raw = name.encode(errors="backslashreplace")
        if PLAIN.fullmatch(name) and not TAKEN.fullmatch(name) and alike[_fold_case(name)] == 1 and len(raw) <= LONGEST:
            return name
        return f"{re.sub(r'[^A-Za-z0-9]+', '_', name)[:40].strip('_')}~{hashlib.sha256(raw).hexdigest()[:12]}"

    return {name: folder(name) for name in names}


def _fold_case(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()
