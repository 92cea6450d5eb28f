"""The dataclasses that a config is converted to. Each checks its values, and raises `UserError` for a wrong one."""
