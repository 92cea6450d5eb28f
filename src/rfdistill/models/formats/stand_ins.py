"""Inert stand-ins for the objects that a torch checkpoint holds beside its weights, such as a Hydra config.

A pickle is a list of instructions: import this class, create an instance, give it this state. A stand-in records those
instructions without carrying them out, and is saved as the same instructions again. So nothing that the file names is
imported or run, and its owner still gets their objects back. The file is read by torch's `weights_only` unpickler.
"""

import pickle
import re
import sys
import zipfile
from collections import OrderedDict
from contextlib import suppress
from types import SimpleNamespace
from typing import IO, Any, ClassVar

import torch
from torch._utils import IMPORT_MAPPING, NAME_MAPPING

from rfdistill.storage.privacy import hide_paths

GlobalName = tuple[str, str]  # a module and a name in it, as the file spells them

# What pickle calls to restore a plain value of the standard library or NumPy.
_RESTORERS = re.compile(
    r"builtins\.(getattr|bool|bytes|dict|float|frozenset|int|list|object|range|slice|str|tuple|type)"
    r"|(collections|datetime|decimal|fractions|pathlib(\._local)?)\.\w+|argparse\.Namespace|random\.Random"
    r"|types\.(SimpleNamespace|GenericAlias)|copyreg\._reconstructor|functools\.partial|_?operator\.getitem"
    r"|re\._compile|logging\.getLogger"
    r"|numpy\.(dtype|_?core\.multiarray\.(_reconstruct|scalar)|random\.[\w.]+(_ctor|__pyx_unpickle_\w+))"
)
_GETATTR: GlobalName = ("__builtin__", "getattr")  # how a pickle reaches a class inside a class
# Torch fills only its own dict types, so a mapping of another class is an OrderedDict with its stand-in in here.
_STAND_IN_ATTRIBUTE = "_rfdistill_stand_in"


class FunctionCallError(Exception):
    """A pickle calls the function that the message names, which does more than restore an object."""


class _StandInType(type):
    """The type of the stand-in for one class or function. Calling a stand-in records the call."""

    global_name: GlobalName
    family: dict[GlobalName, "_StandInType"]  # all the stand-ins of one file

    @property
    def dotted_name(cls) -> str:
        """The name of the real class or function in Python 3, as torch looks it up."""
        module, name = cls.global_name
        return ".".join(NAME_MAPPING.get((module, name), (IMPORT_MAPPING.get(module, module), name)))

    def __call__(cls, *args: Any) -> Any:
        if inner := _get_inner_name(cls.global_name, args):
            return cls.family[inner]
        # Without importing it, only its capital tells a class, such as an enum, from a function.
        is_class = cls.global_name[1].rpartition(".")[2].lstrip("_")[:1].isupper()
        is_standard = cls.dotted_name.partition(".")[0] in sys.stdlib_module_names
        if not _RESTORERS.fullmatch(cls.dotted_name) and (is_standard or not is_class):
            raise FunctionCallError(cls.dotted_name)
        create: Any = cls.__new__
        instance = create(cls, *args)
        record = get_stand_in(instance)
        assert record is not None
        record.opcode = pickle.REDUCE
        return instance


class StandIn(metaclass=_StandInType):
    """The record of how a pickle creates one object: from `args`, with the instruction `opcode`, and then `state`."""

    is_mapping: ClassVar[bool] = False
    args: tuple[Any, ...]
    opcode = pickle.NEWOBJ
    state: Any = None

    def __new__(cls, *args: Any) -> Any:
        record = super().__new__(cls)
        record.args = args
        if not cls.is_mapping:
            return record
        mapping: OrderedDict[Any, Any] = OrderedDict()
        setattr(mapping, _STAND_IN_ATTRIBUTE, record)
        return mapping

    def __setstate__(self, state: Any) -> None:
        self.state = state


def get_stand_in(value: Any) -> StandIn | None:
    """Return the record behind a loaded `value`, or None if the value is what it seems to be."""
    if type(value) is OrderedDict:
        value = getattr(value, _STAND_IN_ATTRIBUTE, None)
    return value if isinstance(value, StandIn) else None


def load_with_stand_ins(file: IO[bytes]) -> Any:
    """Load a torch file onto the CPU, with a stand-in for every object that is not a tensor or plain data.

    Raises `FunctionCallError` if the file calls a function, and whatever `torch.load` raises.
    """
    family: dict[GlobalName, _StandInType] = {}
    for name, container in _scan_globals(file).items():
        attributes = {"global_name": name, "family": family, "is_mapping": container is dict}
        bases = (StandIn, list) if container is list else (StandIn,)
        family[name] = _StandInType(f"StandIn[{name[1]}]", bases, attributes)
    file.seek(0)
    # Torch prefers its own meaning of a name, so tensors and plain containers are built as always.
    with torch.serialization.safe_globals([(stand_in, stand_in.dotted_name) for stand_in in family.values()]):
        return torch.load(file, map_location="cpu", weights_only=True)


def save_with_stand_ins(tree: Any, file: IO[bytes], hides_paths: bool = False) -> None:
    """Write `tree` as `torch.save` does, with each stand-in saved as the object that it stands for.

    With `hides_paths`, only the last name of each absolute path is written.
    """
    pickle_module: Any = SimpleNamespace(
        __name__=__name__, Pickler=_PathHidingPickler if hides_paths else _StandInPickler
    )
    torch.save(tree, file, pickle_module=pickle_module)


def _get_inner_name(function: GlobalName, args: tuple[Any, ...]) -> GlobalName | None:
    """Return the name `Outer.Inner` if the call is `getattr(Outer, "Inner")` on a class, and else None."""
    if function == _GETATTR and len(args) == 2 and isinstance(args[0], type) and hasattr(args[0], "global_name"):
        module, outer = args[0].global_name
        return module, f"{outer}.{args[1]}"
    return None


def _scan_globals(file: IO[bytes]) -> dict[GlobalName, type | None]:
    """Return each class and function that a torch file names, with `dict` or `list` if its instances get items."""
    containers: dict[GlobalName, type | None] = {}

    class Probe:
        """Takes every instruction of a pickle, and notes only whether it was given items."""

        global_name: GlobalName

        def __new__(cls, *args: Any) -> Any:
            inner = _get_inner_name(cls.global_name, args)
            return create_probe(*inner) if inner else super().__new__(cls)

        def __setstate__(self, state: Any) -> None:
            pass

        def __setitem__(self, key: Any, value: Any) -> None:
            containers[self.global_name] = dict

        def append(self, item: Any) -> None:
            containers[self.global_name] = list

    def create_probe(module: str, name: str) -> type:
        containers.setdefault((module, name), None)
        return type("Probe", (Probe,), {"global_name": (module, name)})

    class Scanner(pickle.Unpickler):
        """An unpickler that imports nothing, and reads no tensor."""

        def find_class(self, module: str, name: str) -> type:
            return create_probe(module, name)

        def persistent_load(self, key: Any) -> None:
            return None

    with suppress(Exception):  # what is wrong with a file is for torch.load to say
        if file.read(2) == b"PK":
            with zipfile.ZipFile(file) as archive:
                member = next(name for name in archive.namelist() if name.endswith("/data.pkl"))
                Scanner(archive.open(member), encoding="utf-8").load()
        else:
            file.seek(0)
            for _ in range(4):  # before torch 1.6: three pickles of header, then the content
                Scanner(file, encoding="utf-8").load()
    return containers


class _StandInPickler(pickle._Pickler):
    """A pickler that writes a stand-in as the instructions that it recorded. The one in C would import the class."""

    memo: Any
    write: Any

    def save(self, value: Any, save_persistent_id: bool = True) -> None:
        base: Any = super()
        record = get_stand_in(value)
        if isinstance(value, _StandInType):
            self._save_name(*value.global_name)
        elif record is None or id(value) in self.memo:
            base.save(value, save_persistent_id)
        else:
            self.save(type(record))
            self.save(self._get_args(record))
            self.write(record.opcode)
            if id(value) in self.memo:  # its own arguments refer to it, so it has been written meanwhile
                self.write(pickle.POP + base.get(self.memo[id(value)][0]))
            else:
                base.memoize(value)
                self._save_content(value, record.state)

    def _get_args(self, record: StandIn) -> tuple[Any, ...]:
        return record.args

    def _save_name(self, module: str, name: str) -> None:
        """Write the instructions that import a class or function."""
        outer, _, inner = name.rpartition(".")
        if not outer:
            self.write(pickle.GLOBAL + f"{module}\n{name}\n".encode())
            return
        self._save_name(*_GETATTR)
        self._save_name(module, outer)
        self.save(inner)
        self.write(pickle.TUPLE2 + pickle.REDUCE)

    def _save_content(self, value: Any, state: Any) -> None:
        """Write the instructions that give an object its items and its state."""
        if isinstance(value, dict):
            for key, item in value.items():
                self.save(key)
                self.save(item)
                self.write(pickle.SETITEM)
            # Where the items are attributes too, the attributes must not keep the old weights.
            attributes = {name: item for name, item in vars(value).items() if name != _STAND_IN_ATTRIBUTE}
            state = {name: value.get(name, item) for name, item in attributes.items()} or None
        elif isinstance(value, list):
            for item in value:
                self.save(item)
                self.write(pickle.APPEND)
        if state is not None:
            self.save(state)
            self.write(pickle.BUILD)


class _PathHidingPickler(_StandInPickler):
    """A pickler that writes only the last name of each absolute path, whether it is text or a `pathlib` object."""

    def save(self, value: Any, save_persistent_id: bool = True) -> None:
        super().save(hide_paths(value) if type(value) is str else value, save_persistent_id)

    def _get_args(self, record: StandIn) -> tuple[Any, ...]:
        is_path = type(record).dotted_name.startswith("pathlib.")  # which is pickled as its parts
        return (
            record.args[-1:]
            if is_path and str(record.args[:1] and record.args[0]).endswith(("/", "\\"))
            else record.args
        )
