"""The base class of everything that results.json holds."""

from typing import Any

from pydantic import BaseModel, ConfigDict


class StoredRecord(BaseModel):
    """An immutable pydantic record that is stored as JSON, and keeps any fields that it does not know.

    A field that is added later needs a default that is true of the records written before it existed.
    """

    model_config = ConfigDict(frozen=True, extra="allow")

    def to_json_dict(self) -> dict[str, Any]:
        """Return the fields as JSON values, without filled-in defaults, so that a record is written as it was read."""
        return self.model_dump(mode="json", exclude_unset=True)
