"""Reading an offline W&B run, which has no summary file: only a LevelDB-style log of protobuf records."""

import json
import struct
from dataclasses import dataclass

import wandb
from wandb.proto.wandb_internal_pb2 import Record

BLOCK, HEADER = 32768, 7
FULL, LAST = 1, 4


def _records(data):
    position, pending = HEADER, b""
    while position + HEADER <= len(data):
        if (left := BLOCK - position % BLOCK) < HEADER:
            position += left
            continue
        _, length, kind = struct.unpack_from("<IHB", data, position)
        pending += data[position + HEADER : position + HEADER + length]
        position += HEADER + length
        if kind in (FULL, LAST):
            yield Record.FromString(pending)
            pending = b""


def _values(items):
    return {(item.nested_key or [item.key])[0]: json.loads(item.value_json) for item in items}


@dataclass
class OfflineRun:
    records: list

    def of(self, kind):
        return [getattr(record, kind) for record in self.records if record.HasField(kind)]

    @property
    def history(self):
        return [_values(history.item) for history in self.of("history")]

    @property
    def summary(self):
        return {key: value for summary in self.of("summary") for key, value in _values(summary.update).items()}

    @property
    def config(self):
        return _values(self.of("run")[0].config.update)


def read_runs(folder):
    wandb.teardown()
    return [OfflineRun(list(_records(path.read_bytes()))) for path in sorted(folder.rglob("run-*.wandb"))]
