"""The base of everything that results.json holds."""

from typing import Any

from pydantic import BaseModel, ConfigDict


class StoredRecord(BaseModel):
    """A field that a later release added has a default, which says what earlier releases did."""

    model_config = ConfigDict(frozen=True, extra="allow")

    def to_json_dict(self) -> dict[str, Any]:
        """Without the defaults that were filled in, so that an earlier release's record is written as it was read."""
        return self.model_dump(mode="json", exclude_unset=True)
