"""PyTorch's tensors, and any array in a GPU's memory. They come to the host a batch at a time."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

# DLPack's numbers for the host's memory, plain and pinned.
_ON_HOST = (1, 3)


def is_tensor(value: Any) -> bool:
    if isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ())):
        return True
    is_array = hasattr(type(value), "__dlpack_device__") and hasattr(value, "shape")
    return is_array and value.__dlpack_device__()[0] not in _ON_HOST


def to_host(value: Any) -> np.ndarray:
    if not hasattr(value, "requires_grad"):
        return np.from_dlpack(value, device="cpu")
    tensor = value.detach().cpu()
    # NumPy lacks bfloat16 and the 8-bit floats, all of which float32 holds exactly.
    narrow = tensor.is_floating_point() and tensor.element_size() < 4
    return (tensor.float() if narrow else tensor).numpy()


@dataclass(frozen=True)
class TensorRows:
    """Sliced for free. A copy, as is sent to a worker, is a NumPy array."""

    tensor: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.tensor.shape)

    @property
    def itemsize(self) -> int:
        return max(4, self.tensor.dtype.itemsize)

    def __len__(self) -> int:
        return len(self.tensor)

    def __getitem__(self, rows: slice) -> "TensorRows":
        return TensorRows(self.tensor[rows])

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (to_host(self.tensor),)
