"""The networks that come in one size only, and so need no configuration in their files."""

from typing import ClassVar, Self

from torch import nn

from ...support.files import PathLike
from . import files


class Part(nn.Module):
    """`kind` names both its files' kind and its shipped file."""

    kind: ClassVar[str]

    @classmethod
    def from_weights(cls, path: PathLike | None = None) -> Self:
        """The one in a file; by default, the shipped one."""
        path = files.SHIPPED / f"{cls.kind}.safetensors" if path is None else path
        with files.loading(path, cls.kind) as (_, tensors, _):
            part = cls().float()
            part.load_state_dict(tensors)
        return part

    def save_weights(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the parameters as safetensors."""
        files.write_tensors(path, *self.described(), overwrite)

    def described(self) -> files.Described:
        """What a file holds of it."""
        return self.kind, self.state_dict(), {}
