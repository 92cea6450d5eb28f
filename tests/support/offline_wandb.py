"""Reads offline W&B runs, which have no summary file: only a LevelDB-style log of protobuf records."""

import json
import struct
from dataclasses import dataclass

import wandb
from wandb.proto import wandb_internal_pb2

BLOCK, HEADER = 32768, 7  # sizes in bytes
FULL, LAST = 1, 4  # the kinds of fragment that end a record


def _parse_records(data):
    """Yield the protobuf records in the bytes of a .wandb file, joining those that span several blocks."""
    position, pending = HEADER, b""
    while position + HEADER <= len(data):
        if (rest_of_block := BLOCK - position % BLOCK) < HEADER:
            position += rest_of_block
            continue
        _, length, kind = struct.unpack_from("<IHB", data, position)
        pending += data[position + HEADER : position + HEADER + length]
        position += HEADER + length
        if kind in (FULL, LAST):
            yield wandb_internal_pb2.Record.FromString(pending)
            pending = b""


def _decode_items(items):
    """Turn W&B's items of key and JSON value into a dictionary."""
    return {(item.nested_key or [item.key])[0]: json.loads(item.value_json) for item in items}


@dataclass
class OfflineRun:
    """All that one offline W&B run logged, as protobuf records."""

    records: list

    def records_of(self, kind):
        """Return the payloads of one kind of record, such as "history" or "exit", in the order of logging."""
        return [getattr(record, kind) for record in self.records if record.HasField(kind)]

    @property
    def history(self):
        return [_decode_items(history.item) for history in self.records_of("history")]

    @property
    def summary(self):
        return {
            key: value for summary in self.records_of("summary") for key, value in _decode_items(summary.update).items()
        }

    @property
    def config(self):
        return _decode_items(self.records_of("run")[0].config.update)


def read_offline_runs(folder):
    """Shut down W&B's service, so that its files are complete, and read every run under `folder`, oldest first."""
    wandb.teardown()
    return [OfflineRun(list(_parse_records(path.read_bytes()))) for path in sorted(folder.rglob("run-*.wandb"))]
