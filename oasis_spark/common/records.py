"""The base of the models behind `manifest.json` and `diagnostics.json`."""

import json
from typing import Any

from pydantic import BaseModel, ConfigDict


class Record(BaseModel):
    """Part of a JSON document. Its fields are the keys, in order, and a released key is never renamed or removed.

    A field that was not given has no key, while one that was given as None is written as null.
    """

    model_config = ConfigDict(frozen=True, extra="allow")  # a later release may have added keys

    def to_dict(self) -> dict[str, Any]:
        return self.model_dump(exclude_unset=True)


def to_json(value: Any) -> bytes:
    """Write strict JSON, in which a number that does not exist is null."""
    finite = json.loads(json.dumps(value), parse_constant=lambda _: None)
    return (json.dumps(finite, indent=2, ensure_ascii=False) + "\n").encode()
